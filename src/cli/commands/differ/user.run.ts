import { Catalogue } from "../../../differ/server/catalogue.ts";
import { openDatabase } from "../../../differ/server/database-file.ts";
import { hashPassword } from "../../../differ/server/passwords.ts";
import type { Invocation } from "../../command.ts";
import { readPassword } from "../../password.ts";
import { checkedLogin } from "./login.ts";

export async function runUser(
  databaseFile: string,
  user: string,
  { output, signal }: Invocation,
): Promise<void> {
  const login = checkedLogin(user, await readPassword("admin_password", user, "new", signal));
  const connection = await openDatabase(databaseFile, async () => login);
  try {
    new Catalogue(connection).setPassword(user, await hashPassword(login.password));
  } finally {
    connection.close();
  }
  output.result(`Set the password of ${user} in ${databaseFile}`);
}
