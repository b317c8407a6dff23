// The flags that chattr sets to protect a file, as many do with resolv.conf. Neither cp nor tar copies them.

import type { Host } from "../../system/exec/host.ts";
import { hasTool } from "../../system/exec/tools.ts";
import { entriesIn, readTree } from "./tree.ts";

/** Immutable, and append-only. */
const PROTECTING_FLAGS = ["i", "a"];

/** For each flag, the paths in a folder that have it. */
export type ProtectedPaths = ReadonlyMap<string, readonly string[]>;

/** Setting a flag copies a file to the overlay's `upper` folder, so only the paths there are looked at in `etc`. */
export async function findProtected(host: Host, etc: string, upper: string): Promise<ProtectedPaths> {
  const paths = [...entriesIn(readTree(upper, () => false))].map(([path]) =>
    Buffer.from(path, "latin1").toString(),
  );
  if (paths.length === 0 || !hasTool("lsattr")) {
    return new Map();
  }
  // It fails for each symlink, and for what the overlay has deleted.
  const { stdout } = await host.run(["xargs", "--null", "lsattr", "-d", "--"], {
    input: paths.map((path) => `${etc}${path}\0`).join(""),
    accept: "all",
  });
  const rows = [...stdout.matchAll(/^([\w-]+) (\/.*)$/gm)];
  const having = (flag: string): string[] =>
    rows.filter(([, flags]) => flags?.includes(flag)).map(([, , path = ""]) => path.slice(etc.length));
  return new Map(PROTECTING_FLAGS.map((flag) => [flag, having(flag)]));
}

export async function setProtection(
  host: Host,
  etc: string,
  found: ProtectedPaths,
  isProtected: boolean,
): Promise<void> {
  for (const [flag, paths] of found) {
    if (paths.length === 0) {
      continue;
    }
    const { status, lastOutput } = await host.run(
      ["xargs", "--null", "chattr", `${isProtected ? "+" : "-"}${flag}`],
      {
        input: paths.map((path) => `${etc}${path}\0`).join(""),
        accept: "all",
      },
    );
    if (status !== 0 && isProtected) {
      host.warn(`not every file in /etc got its flag +${flag} again: ${lastOutput}`);
    }
  }
}
