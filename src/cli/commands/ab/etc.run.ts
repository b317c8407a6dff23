import {
  keepPaths,
  listLocalChanges,
  pathInEtc,
  RESET_BACKUPS,
  resetPaths,
} from "../../../ab/etc/local-changes.ts";
import { checkIsRoot } from "../../../ab/system/session.ts";
import { isWithin } from "../../../core/paths.ts";
import { listOf } from "../../../core/suggest.ts";
import type { Invocation } from "../../command.ts";
import { printable } from "../../display/plain-lines.ts";
import { withSession } from "./system-access.ts";

interface EtcArguments {
  readonly disk: string | undefined;
  readonly json: boolean | undefined;
}

/** With `given` paths, only what lies at or below them is shown. */
export async function showEtcDiff(
  given: readonly string[],
  args: EtcArguments,
  invocation: Invocation,
): Promise<void> {
  checkIsRoot("reading all of /etc");
  const folders = given.length > 0 ? given.map(pathInEtc) : ["/etc"];
  const all = await withSession(args, invocation, "read", ({ host, system }) =>
    listLocalChanges(host, system),
  );
  const changes = all.filter(({ path }) => folders.some((folder) => isWithin(path, folder)));
  if (args.json) {
    return invocation.output.json({ version: 1, changes });
  }
  invocation.output.results(
    changes.map(
      ({ path, change, conflict }) =>
        `${change.padEnd(8)}  ${printable(path)}${conflict ? "  (conflict)" : ""}`,
    ),
  );
}

export async function resolvePaths(
  verb: "reset" | "keep",
  given: readonly string[],
  args: EtcArguments,
  invocation: Invocation,
): Promise<void> {
  const paths = given.map(pathInEtc);
  await withSession(args, invocation, "write", async ({ host, system }) =>
    verb === "keep" ? keepPaths(system, paths) : resetPaths(host, system, paths),
  );
  const names = listOf(paths, "and");
  invocation.output.result(
    verb === "keep"
      ? `Kept the local version of ${names}`
      : `Reset ${names}; what was there is in ${RESET_BACKUPS}`,
  );
}
