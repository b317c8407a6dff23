import { once } from "node:events";
import { existsSync } from "node:fs";
import type { AddressInfo } from "node:net";
import { asInstallerError, codeOf, InstallerError, messageOf } from "../../../core/errors.ts";
import { Catalogue } from "../../../differ/server/catalogue.ts";
import { type Login, openDatabase } from "../../../differ/server/database-file.ts";
import { hashPassword } from "../../../differ/server/passwords.ts";
import { closeServer, makeServer } from "../../../differ/server/server.ts";
import type { Invocation } from "../../command.ts";
import { passwordFrom } from "../../password.ts";

function checkedLogin(user: string, password: string): Login {
  if (user.includes(":") || password === "") {
    throw new InstallerError("usage", "a user's name cannot have a colon, and a password cannot be empty");
  }
  return { user, password };
}

export async function serveCommand(
  args: { db?: string; host?: string; port?: string },
  { output, signal }: Invocation,
): Promise<void> {
  const { db_path, admin_user, admin_password, PORT } = process.env;
  const [path, port] = [args.db || db_path, args.port || PORT || "8080"];
  if (!path) {
    throw new InstallerError("usage", "name the database, or set db_path");
  }
  if (!/^\d{1,5}$/.test(port) || Number(port) > 65_535) {
    throw new InstallerError("usage", `${JSON.stringify(port)} is not a port`);
  }
  const connection = await openDatabase(path, async () => {
    if (admin_user && admin_password) {
      return checkedLogin(admin_user, admin_password);
    }
    throw new InstallerError("usage", `${path} is new, and needs a first user`, {
      hint: "set admin_user and admin_password",
    });
  });
  try {
    const warn = (message: string): void => output.listener({ type: "warning", message });
    const catalogue = new Catalogue(connection);
    const isWritable = catalogue.hasUsers();
    if (!isWritable) {
      warn(`${path} has no users, so the server is read-only`);
    }
    const server = await makeServer(catalogue, isWritable, warn);
    const listen = (host: string): Promise<string> => server.listen({ host, port: Number(port) });
    await listen(args.host ?? (existsSync("/proc/net/if_inet6") ? "::" : "0.0.0.0")).catch(
      (error: unknown) => {
        throw codeOf(error)?.startsWith("E")
          ? new InstallerError("machine", `cannot serve: ${messageOf(error)}`)
          : error;
      },
    );
    const { address, family, port: bound } = server.server.address() as AddressInfo;
    output.result(`Serving ${path} on http://${family === "IPv6" ? `[${address}]` : address}:${bound}`);
    if (!signal.aborted) {
      await once(signal, "abort");
    }
    await closeServer(server);
    // A signal is how a server is meant to end.
    if (asInstallerError(signal.reason).category !== "timeout") {
      throw signal.reason;
    }
  } finally {
    connection.close();
  }
}

export async function userCommand(path: string, user: string, { output, signal }: Invocation): Promise<void> {
  const login = checkedLogin(user, await passwordFrom("admin_password", user, true, signal));
  const connection = await openDatabase(path, async () => login);
  try {
    new Catalogue(connection).setPassword(user, await hashPassword(login.password));
  } finally {
    connection.close();
  }
  output.result(`Set the password of ${user} in ${path}`);
}
