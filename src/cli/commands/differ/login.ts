import { InstallerError } from "../../../core/errors.ts";
import type { Login } from "../../../differ/server/database-file.ts";

/** In HTTP basic authentication, the first colon ends the user's name. */
export function checkedLogin(user: string, password: string): Login {
  if (user.includes(":") || password === "") {
    throw new InstallerError("usage", "a user's name cannot have a colon, and a password cannot be empty");
  }
  return { user, password };
}
