import { diffReleases, haveDifferentDatabases } from "../../../differ/diff.ts";
import { type Release, readRelease } from "../../../differ/packages.ts";
import { Host } from "../../../system/exec/host.ts";
import type { Invocation } from "../../command.ts";
import { diffLines } from "../../display/diff-text.ts";
import { architectureOf, checkedKindOf } from "../../image-arguments.ts";
import type { ImageArguments } from "../../shared-options.ts";

interface DiffArguments extends ImageArguments {
  readonly old: string;
  readonly new: string;
  readonly json: boolean | undefined;
}

export async function runDiff(args: DiffArguments, { output, settings, signal }: Invocation): Promise<void> {
  // Refuse a malformed reference before either image is read.
  for (const source of [args.old, args.new]) {
    checkedKindOf(source, args["plain-http"]);
  }

  const host = new Host(output.listener, signal);
  const options = { ...settings, plainHttp: args["plain-http"] };
  const read = (source: string): Promise<Release> =>
    host.withCleanupScope(() => readRelease(host, source, options, architectureOf(args.platform)));
  const oldRelease = await read(args.old);
  const newRelease = await read(args.new);

  if (haveDifferentDatabases(oldRelease, newRelease)) {
    host.warn(
      `the old image's packages are ${oldRelease.database.name}'s and the new one's are ${newRelease.database.name}'s, ` +
        "so all are listed as removed and added",
    );
  }
  const diff = diffReleases(oldRelease, newRelease);
  if (args.json) {
    output.json({ version: 1, ...diff });
  } else {
    output.results(diffLines(diff));
  }
}
