import { createInterface } from "node:readline/promises";
import { InstallerError } from "../core/errors.ts";

/** Asks at the terminal, without an echo. */
async function ask(prompt: string, signal: AbortSignal): Promise<string> {
  // With no output, nothing that is typed is shown.
  const terminal = createInterface({ input: process.stdin, terminal: true });
  const given = new AbortController();
  terminal.on("close", () => given.abort());
  process.stderr.write(prompt);
  try {
    return await terminal.question("", { signal: AbortSignal.any([signal, given.signal]) });
  } catch {
    throw new InstallerError("timeout", "cancelled at the prompt");
  } finally {
    terminal.close();
    process.stderr.write("\n");
  }
}

/** From a variable, else from the person at the terminal, who types a new one twice. */
export async function passwordFrom(
  variable: string,
  owner: string,
  isNew: boolean,
  signal: AbortSignal,
): Promise<string> {
  const given = process.env[variable];
  // No tool that we start needs it.
  delete process.env[variable];
  if (given !== undefined) {
    return given;
  }
  if (!process.stdin.isTTY) {
    throw new InstallerError("usage", `${owner} needs a password, and there is no terminal to ask at`, {
      hint: `set ${variable}`,
    });
  }
  const password = await ask(`Password for ${owner}: `, signal);
  if (isNew && password !== (await ask("The same again: ", signal))) {
    throw new InstallerError("usage", "the two passwords differ");
  }
  return password;
}

export function keyPassword(file: string, isNew: boolean, signal: AbortSignal): Promise<string> {
  return passwordFrom("COSIGN_PASSWORD", file, isNew, signal);
}
