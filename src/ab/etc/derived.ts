// Makes anew, in a root with a merged /etc, the derived files that were made anew on this machine.

import { DERIVED_FILES, type DerivedFile } from "../../distro/derived-files.ts";
import type { Host } from "../../system/exec/host.ts";
import type { Target } from "../../system/exec/target.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import type { EtcPair } from "./conflicts.ts";
import { withinEtc } from "./merge.ts";
import { differsAt } from "./tree.ts";

/** Those that changed from `base` to `local`, and that `root` has the tool for. The merge must skip them. */
export function derivedToRemake({ base, local }: EtcPair, root: RootFiles): DerivedFile[] {
  return DERIVED_FILES.filter(
    ({ path, command }) => root.hasCommand(command[0]) && differsAt(base, local, withinEtc(path)),
  );
}

/** The image's version is there already, so a failure is only a warning. */
export async function remakeDerived(host: Host, root: Target, files: readonly DerivedFile[]): Promise<void> {
  for (const { path, command } of files) {
    const { status, lastOutput } = await root.run(command, { accept: "all" });
    if (status !== 0) {
      host.warn(`${path} may lack this machine's changes, since ${command[0]} failed: ${lastOutput}`);
    }
  }
}
