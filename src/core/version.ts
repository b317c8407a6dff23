import { InstallerError } from "./errors.ts";

/** Refuses a stored format that a later release wrote. */
export function checkVersion(what: string, found: unknown, known: number): void {
  if (found === known) {
    return;
  }
  throw new InstallerError(
    "content",
    `${what} has the version ${JSON.stringify(found)}, and this release knows only ${known}`,
    {
      hint: typeof found === "number" && found > known ? "use a later release of the installer" : undefined,
    },
  );
}
