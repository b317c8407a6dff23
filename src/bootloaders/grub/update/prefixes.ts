// A GRUB loads its modules and its menu from one folder on the boot volume, its prefix, and fails with modules of
// another version. So each new GRUB gets a prefix of its own, in which all but the modules are links to /grub.

import { randomBytes } from "node:crypto";
import { posix } from "node:path";
import { InstallerError } from "../../../core/errors.ts";
import type { BlockDevice } from "../../../system/block/device.ts";
import { LONG_TIMEOUT_SECONDS } from "../../../system/exec/run.ts";
import { installedNameOf } from "../../../system/exec/tools.ts";
import type { RootFiles } from "../../../system/files/root-files.ts";
import { flushJournal, removeTree } from "../../../system/files/trees.ts";
import type { LoaderSite } from "../../updates.ts";
import { PASSWORD_FILE } from "../password.ts";
import { grubVersionAt } from "./versions.ts";

const FIRST_PREFIX = "/grub";
const LATER_PREFIXES = "/abroot-loaders";
/** What the menu reads from its prefix. They are linked even if they do not exist yet. */
const MENU_FILES = ["grub.cfg", "abroot.env", "custom.cfg", "grubenv", PASSWORD_FILE];

/** Every prefix on the boot volume that has modules for a platform. */
export function prefixesOf(boot: RootFiles, platform: string): string[] {
  const later = boot.list(LATER_PREFIXES).map((name) => `${LATER_PREFIXES}/${name}/grub`);
  return [FIRST_PREFIX, ...later].filter((prefix) => boot.exists(`${prefix}/${platform}`));
}

/**
 * The prefix that a core, or the script beside a signed GRUB, leads to, if that is on this system's boot volume.
 * A core on the same `disk` names the partition by its number, and any other names the filesystem.
 */
export function ownPrefixIn(
  { bootUuid, bootDevice }: LoaderSite,
  text: string,
  disk: BlockDevice,
): string | undefined {
  const byUuid = /search\.fs_uuid (\S+) root[^\0\n]*\nset prefix=\(\$root\)'([^']+)'/.exec(text);
  if (byUuid) {
    return byUuid[1] === bootUuid ? byUuid[2] : undefined;
  }
  const [, number, prefix] = /\0\(,(?:gpt|msdos)(\d+)\)(\/[^\0]+)\0/.exec(text) ?? [];
  return disk.name === bootDevice.disk.name && Number(number) === bootDevice.partitionNumber
    ? prefix
    : undefined;
}

/** Runs the root's grub-install into a new prefix, and returns that once it is on the disk. */
export async function installInNewPrefix(
  site: LoaderSite,
  platform: string,
  options: readonly string[],
): Promise<string> {
  const { host, root, boot, bootPath } = site;
  const folder = `${LATER_PREFIXES}/${platform}-${randomBytes(4).toString("hex")}`;
  const prefix = `${folder}/grub`;
  const tool = installedNameOf("grub-install", (name) => root.files.hasCommand(name));
  try {
    boot.makeDirectory(prefix);
    // Where grub2-install writes.
    boot.symlink(`${folder}/grub2`, "grub");
    const target = [`--target=${platform}`, `--boot-directory=${bootPath}${folder}`];
    await root.run([tool, ...target, "--fonts=", "--locales=", "--themes=", ...options], {
      seconds: LONG_TIMEOUT_SECONDS,
    });
    if (!grubVersionAt(boot, `${prefix}/${platform}`)) {
      throw new InstallerError("step", `${tool} left no modules in ${prefix}`);
    }
    for (const name of new Set([...MENU_FILES, ...boot.list(FIRST_PREFIX)])) {
      const holdsModules = boot.exists(`${FIRST_PREFIX}/${name}/modinfo.sh`);
      if (!holdsModules && name !== platform) {
        await removeTree(host, boot.locateEntry(`${prefix}/${name}`));
        boot.symlink(`${prefix}/${name}`, `../../..${FIRST_PREFIX}/${name}`);
      }
    }
  } catch (error) {
    await removePrefix(site, prefix);
    throw error;
  }
  await flushJournal(host, boot.root);
  return prefix;
}

/** The first prefix stays, since it holds the menu. */
export async function removePrefix({ host, boot }: LoaderSite, prefix: string): Promise<void> {
  if (prefix.startsWith(`${LATER_PREFIXES}/`)) {
    await host.uninterrupted(() => removeTree(host, boot.locateEntry(posix.dirname(prefix))));
  }
}

/**
 * Removes the prefixes of a platform that earlier updates left. Those of the versions `inUse` all stay, since the
 * other disk of a mirror may be away just now.
 */
export async function prunePrefixes(
  { host, boot }: LoaderSite,
  platform: string,
  inUse: readonly (string | undefined)[],
): Promise<void> {
  for (const name of boot.list(LATER_PREFIXES).filter((entry) => entry.startsWith(`${platform}-`))) {
    const version = grubVersionAt(boot, `${LATER_PREFIXES}/${name}/grub/${platform}`);
    if (version === undefined || !inUse.includes(version)) {
      await removeTree(host, boot.locateEntry(`${LATER_PREFIXES}/${name}`));
    }
  }
}
