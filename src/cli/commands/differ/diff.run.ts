import { diffPackages } from "../../../differ/diff.ts";
import { type Release, readRelease } from "../../../differ/packages.ts";
import { isSquashfsSource } from "../../../oci/reference.ts";
import { Host } from "../../../system/exec/host.ts";
import type { DIFF_OPTIONS } from "../../catalogue-differ.ts";
import type { Arguments, Invocation } from "../../command.ts";
import { diffLines } from "../../display/diff-text.ts";
import { architectureOf, referenceOf } from "../../image-arguments.ts";

export async function diffCommand(
  old: string,
  now: string,
  args: Arguments<typeof DIFF_OPTIONS>,
  { output, settings, signal }: Invocation,
): Promise<void> {
  for (const source of [old, now]) {
    if (!isSquashfsSource(source)) {
      referenceOf(source);
    }
  }
  const host = new Host(output.listener, signal);
  const read = (source: string): Promise<Release> =>
    host.withCleanupScope(() =>
      readRelease(
        host,
        source,
        { ...settings, plainHttp: args["plain-http"] },
        architectureOf(args.platform),
      ),
    );
  const diff = diffPackages((await read(old)).packages, (await read(now)).packages);
  if (args.json) {
    output.json({ version: 1, ...diff });
  } else {
    for (const line of diffLines(diff)) {
      output.result(line);
    }
  }
}
