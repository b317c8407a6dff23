// SELinux denies almost everything on files without labels. Archives carry none, and nor do the files that an
// install writes.

import { asInstallerError, InstallerError } from "../../core/errors.ts";
import { type SystemFiles, viewOfRoot } from "../../sources/index/system-files.ts";
import type { Host } from "../../system/exec/host.ts";
import { LONG_TIMEOUT_SECONDS } from "../../system/exec/run.ts";
import type { Target } from "../../system/exec/target.ts";
import { mountHolding } from "../../system/mount/mounts.ts";
import { bindScoped } from "../../system/mount/temporary-mounts.ts";
import type { Adaptation, LastStepContext } from "./adaptation.ts";
import { removals } from "./edits.ts";
import { assignedValue, linesOf, present } from "./reading.ts";

/** Asks the next boot to label all files, and to restart. */
const AUTORELABEL = "/.autorelabel";
/** Where the root is bound inside itself while it is labelled. */
const BARE_ROOT = "/.installer-labelling";
/** The filesystems that SELinux labels as a whole, since they have no extended attributes. */
const WITHOUT_LABELS = /^(vfat|exfat|ntfs3?|fuseblk)$/;
const CURE = "add the package policycoreutils to the image";

/** The file that maps paths to labels, if the system has SELinux turned on and a policy for it. */
async function fileContextsOf(system: SystemFiles): Promise<string | undefined> {
  const config = await linesOf(system, "/etc/selinux/config");
  const isOn = ["enforcing", "permissive"].includes(assignedValue(config, "SELINUX") ?? "");
  const path = `/etc/selinux/${assignedValue(config, "SELINUXTYPE") ?? "targeted"}/contexts/files/file_contexts`;
  return isOn && system.has(path) ? path : undefined;
}

export const selinuxLabels: Adaptation = {
  name: "selinux-labels",
  async examine(image) {
    if (!(await fileContextsOf(image))) {
      return {};
    }
    if (image.hasCommand("setfiles")) {
      return {
        edits: removals(present(image, [AUTORELABEL])),
        lastStep: { title: "label all files for SELinux", run: labelOrDefer },
      };
    }
    return {
      edits: [
        { kind: "lines", path: AUTORELABEL, purpose: "ask for labels at boot", change: (lines) => lines },
      ],
      warnings: [{ message: "the image uses SELinux, and has no setfiles to label its files", cure: CURE }],
    };
  },
};

/** Why an adapted image cannot run from a read-only root, if its labels are the reason. */
export async function readOnlyLabelsProblem(image: SystemFiles): Promise<InstallerError | undefined> {
  if (!image.has(AUTORELABEL) || !(await fileContextsOf(image))) {
    return undefined;
  }
  return new InstallerError("content", "a read-only root cannot get its SELinux labels when it boots", {
    hint: `${CURE}, and do not leave out ${selinuxLabels.name}`,
  });
}

async function labelOrDefer(root: Target, { host, mountpoints }: LastStepContext): Promise<void> {
  const system = viewOfRoot(root.files);
  // A step may have turned SELinux off, or chosen another policy.
  const contexts = await fileContextsOf(system);
  if (!contexts) {
    return;
  }
  try {
    await label(host, root, contexts, mountpoints);
  } catch (error) {
    host.signal.throwIfAborted();
    const isReadOnly = (await linesOf(system, "/etc/fstab")).some((line) =>
      /^\s*[^#\s]\S*\s+\/\s+\S+\s+(\S+,)?ro[,\s]/.test(line),
    );
    if (isReadOnly) {
      throw error;
    }
    root.files.write(AUTORELABEL, "");
    host.warn(
      `the first boot will label the files for SELinux, and restart: ${asInstallerError(error).message}`,
    );
  }
}

async function label(
  host: Host,
  root: Target,
  contexts: string,
  mountpoints: readonly string[],
): Promise<void> {
  const { files } = root;
  const system = viewOfRoot(files);
  // Without -m, setfiles skips the mounts that this machine's kernel does not label. It stays on one filesystem.
  const setfiles = (args: readonly string[], input?: string): Promise<unknown> =>
    root.run(["setfiles", "-m", ...args], { input, seconds: LONG_TIMEOUT_SECONDS });
  const hasOwnLabels = (path: string): boolean => {
    const mount = mountHolding(files.locate(path));
    return mount?.target === files.locate(path) && !WITHOUT_LABELS.test(mount.type);
  };

  // A bind mount shows what other mounts hide: the mountpoints themselves, and the lower layer of an /etc overlay.
  await host.withCleanupScope(async () => {
    await bindScoped(host, files.root, files.locateEntry(BARE_ROOT));
    await setfiles(["-F", "-r", BARE_ROOT, contexts, BARE_ROOT]);
  });
  for (const path of mountpoints.filter(hasOwnLabels)) {
    await setfiles([contexts, path]);
  }

  // An /etc overlay comes last, since its upper layer lies in /var, and has just got the labels for that. Its files
  // have other device numbers than its folders, so setfiles skips those that are not named.
  if (hasOwnLabels("/etc")) {
    const paths = ["/etc", ...filesBelow(system, "/etc")];
    await setfiles(["-i", "-f", "-", contexts], paths.map((path) => `${path}\n`).join(""));
  }
}

function filesBelow(system: SystemFiles, folder: string): string[] {
  const paths = system.list(folder).map((name) => `${folder}/${name}`);
  return paths.flatMap((path) => (system.info(path)?.type === "directory" ? filesBelow(system, path) : path));
}
