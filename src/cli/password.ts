import { createInterface } from "node:readline/promises";
import { InstallerError } from "../core/errors.ts";

/** A new password is typed twice. */
export type PasswordKind = "new" | "existing";

/** Takes a password from an environment variable, or else asks for it at the terminal. */
export async function readPassword(
  variable: string,
  owner: string,
  kind: PasswordKind,
  signal: AbortSignal,
): Promise<string> {
  const fromEnvironment = process.env[variable];
  // Child processes must not inherit the password.
  delete process.env[variable];
  if (fromEnvironment !== undefined) {
    return fromEnvironment;
  }

  if (!process.stdin.isTTY) {
    throw new InstallerError("usage", `${owner} needs a password, and there is no terminal to ask at`, {
      hint: `set ${variable}`,
    });
  }
  const password = await askWithoutEcho(`Password for ${owner}: `, signal);
  if (kind === "new" && password !== (await askWithoutEcho("The same again: ", signal))) {
    throw new InstallerError("usage", "the two passwords differ");
  }
  return password;
}

async function askWithoutEcho(prompt: string, signal: AbortSignal): Promise<string> {
  // readline echoes to its output stream, so it is given none.
  const terminal = createInterface({ input: process.stdin, terminal: true });
  const closed = new AbortController();
  terminal.on("close", () => closed.abort());
  process.stderr.write(prompt);
  try {
    return await terminal.question("", { signal: AbortSignal.any([signal, closed.signal]) });
  } catch {
    throw new InstallerError("timeout", "cancelled at the prompt");
  } finally {
    terminal.close();
    process.stderr.write("\n");
  }
}
