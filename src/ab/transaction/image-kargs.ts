// Follows a new image's changes to the kernel's arguments.

import type { Bootloader } from "../../bootloaders/bootloader.ts";
import { withChroot } from "../../system/exec/chroot.ts";
import type { Host } from "../../system/exec/host.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { bindScoped } from "../../system/mount/temporary-mounts.ts";
import { mergeKargs } from "../etc/kargs-merge.ts";
import { withinEtc } from "../etc/merge.ts";
import { differsAt } from "../etc/tree.ts";
import { splitKargs, unreservedKargs, withoutRepeatedFlags } from "../state/kargs.ts";
import { KARGS, PRISTINE_ETC } from "../state/paths.ts";

/** Returns `local` with what changed from the image whose /etc is `baseEtc` to the one in `root`. */
export async function followImageKargs(
  host: Host,
  loader: Bootloader,
  root: RootFiles,
  baseEtc: string,
  local: string,
): Promise<string> {
  const incomingEtc = root.locate(PRISTINE_ETC);
  if (![KARGS, ...loader.kargsSettings].some((path) => differsAt(baseEtc, incomingEtc, withinEtc(path)))) {
    return local;
  }

  // An image for ABRoot has a file of arguments. The loader's settings are scripts, which need a root to run in.
  const kargsIn = async (etc: string): Promise<string[]> => {
    const listed = new RootFiles(etc).read(withinEtc(KARGS));
    if (listed !== undefined) {
      return unreservedKargs(listed);
    }
    return withChroot(host, root.root, async (chroot) => {
      await bindScoped(host, etc, root.locate("/etc"));
      return withoutRepeatedFlags(unreservedKargs(await loader.defaultKargs(chroot)));
    });
  };
  return mergeKargs(await kargsIn(baseEtc), splitKargs(local), await kargsIn(incomingEtc)).join(" ");
}
