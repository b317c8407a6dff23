import { InstallerError } from "./errors.ts";

/** Refuses stored data whose format version is not the `known` one, such as data from a later release. */
export function checkVersion(what: string, found: unknown, known: number): void {
  if (found === known) {
    return;
  }
  const isNewer = typeof found === "number" && found > known;
  throw new InstallerError(
    "content",
    `${what} has the version ${JSON.stringify(found)}, and this release knows only ${known}`,
    { hint: isNewer ? "use a later release of the installer" : undefined },
  );
}
