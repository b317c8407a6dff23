// Tools that a live medium, a container or a bootstrap has set aside, with a stand-in that does nothing.
//
// The stand-in becomes a link to the real tool, and dpkg's diversion stays. Without the diversion, removing live-tools
// later would delete the real update-initramfs.

import { posix } from "node:path";
import type { SystemFiles } from "../../sources/index/system-files.ts";
import type { Adaptation } from "./adaptation.ts";
import type { Edit } from "./edits.ts";
import { isFile, linesOf, present } from "./reading.ts";

const DIVERSIONS = "/var/lib/dpkg/diversions";
const TOOL =
  /\/(update-initramfs|initctl|start-stop-daemon|flash-kernel|hostname|ischroot|udevadm|grub-probe|systemd-detect-virt|zz-update-grub)$/;
const LIVE_PACKAGE = /^(live-|casper$)/;
/** How dpkg lists a diversion that no package made. */
const LOCAL = ":";
const MAX_STAND_IN_BYTES = 4096;

interface Diversion {
  readonly path: string;
  /** Where the real tool is. */
  readonly original: string;
  readonly owner: string;
}

export const divertedTools: Adaptation = {
  name: "diverted-tools",
  reads: new RegExp(`^${DIVERSIONS}$|bin${TOOL.source}`),
  async examine(image) {
    const edits = new Map<string, Edit>();
    for (const diversion of await diversionsIn(image)) {
      const { path, original, owner } = diversion;
      const isMended = image.realPath(path) === image.realPath(original);
      const isBlocked = LIVE_PACKAGE.test(owner) || (owner === LOCAL && (await isStandIn(image, diversion)));
      if (isMended || !isBlocked) {
        continue;
      }
      // With a merged /usr, a tool may be diverted under two names.
      const entry = posix.join(image.realPath(posix.dirname(path)) ?? "", posix.basename(path));
      if (isFile(image, original)) {
        edits.set(entry, { kind: "link", path, target: original });
      } else if (owner === LOCAL && image.info(path) && !edits.has(entry)) {
        edits.set(entry, { kind: "remove", path });
      }
    }
    return { edits: [...edits.values()] };
  },
};

async function diversionsIn(image: SystemFiles): Promise<Diversion[]> {
  // The file has three lines for each diversion.
  const lines = await linesOf(image, DIVERSIONS);
  const listed = lines.flatMap((path, index) =>
    index % 3 === 0 && TOOL.test(path)
      ? [{ path, original: lines[index + 1] ?? "", owner: lines[index + 2] ?? "" }]
      : [],
  );
  // debootstrap and mmdebstrap rename these without telling dpkg.
  const renamed = present(image, ["/sbin/start-stop-daemon.REAL", "/sbin/initctl.REAL"]).map((original) => ({
    path: original.replace(/\.REAL$/, ""),
    original,
    owner: LOCAL,
  }));
  return [...listed, ...renamed].filter(({ original }) => !original.endsWith(".usr-is-merged"));
}

/** A wrapper that runs the real tool is there on purpose, unless it is casper's. */
async function isStandIn(image: SystemFiles, { path, original }: Diversion): Promise<boolean> {
  const info = image.info(path);
  if (!info || /\/(true|false)$/.test(info.target ?? "")) {
    return true;
  }
  const text = info.type === "file" && info.size <= MAX_STAND_IN_BYTES ? await image.read(path) : undefined;
  if (text === undefined) {
    return false;
  }
  const runsOriginal = text.includes(posix.basename(original)) || /\$[@*]|\$\{[@*]\}/.test(text);
  return !runsOriginal || /read-only media|\/cdrom/.test(text);
}
