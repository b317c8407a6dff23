// Finds this system's GRUB on BIOS disks, and replaces it.

import { decodeWithTool } from "../../../archive/blocks.ts";
import { ignoring } from "../../../core/errors.ts";
import { MiB } from "../../../core/sizes.ts";
import type { BlockDevice } from "../../../system/block/device.ts";
import { patchRaw } from "../../../system/block/raw.ts";
import type { Edit } from "../../../system/block/tables/stored-table.ts";
import { hasTool } from "../../../system/exec/tools.ts";
import type { BiosLoader, LoaderSite } from "../../updates.ts";
import { BIOS_PLATFORM } from "../efi.ts";
import { asLzmaFile, type EmbeddedCore, isCopyOf, readCore, switchEdit } from "./boot-sectors.ts";
import { installInNewPrefix, ownPrefixIn, prefixesOf, prunePrefixes, removePrefix } from "./prefixes.ts";
import { grubVersionAt, grubVersionIn, loaderVersions } from "./versions.ts";

const PLATFORM = BIOS_PLATFORM.name;
/** zstd is built with LZMA on most distributions. */
const LZMA_TOOLS = ["xz", "zstd"];
const MAX_DECOMPRESSED_BYTES = 4 * MiB;

export async function findBios(site: LoaderSite, disks: readonly BlockDevice[]): Promise<BiosLoader[]> {
  const { boot, root } = site;
  const loaders: BiosLoader[] = [];
  for (const disk of disks) {
    const core = readCore(disk);
    const prefix = core && (prefixByFile(site, disk, core) ?? (await prefixByContent(site, disk, core)));
    if (!core || !prefix) {
      continue;
    }
    loaders.push({
      place: `the boot sector of ${disk.path}`,
      installed: loaderVersions(grubVersionAt(boot, `${prefix}/${PLATFORM}`)),
      offered: loaderVersions(grubVersionIn(root.files, PLATFORM)),
      async replace() {
        const inUse = [...loaders.map(({ installed }) => installed.GRUB), this.offered.GRUB];
        await prunePrefixes(site, PLATFORM, inUse);
        await replace(site, disk, core);
      },
    });
  }
  return loaders;
}

async function replace(site: LoaderSite, disk: BlockDevice, core: EmbeddedCore): Promise<void> {
  const prefix = await installInNewPrefix(site, PLATFORM, ["--no-bootsector", disk.path]);
  const image = (name: string): Buffer => site.boot.readExisting(`${prefix}/${PLATFORM}/${name}`);
  let edit: Edit;
  try {
    edit = switchEdit(disk, core, image("boot.img"), image("core.img"));
  } catch (error) {
    await removePrefix(site, prefix);
    throw error;
  }
  patchRaw(disk.path, edit);
}

/** grub-install leaves a copy of the core beside its modules. */
function prefixByFile(site: LoaderSite, disk: BlockDevice, core: EmbeddedCore): string | undefined {
  const { boot, bootDevice, bootUuid } = site;
  return prefixesOf(boot, PLATFORM).find((prefix) => {
    const image = ignoring(["ENOENT"], () => boot.readExisting(`${prefix}/${PLATFORM}/core.img`));
    // A core that names its partition by number is the same for another system on another disk.
    const leadsHere =
      disk.name === bootDevice.disk.name || boot.read(`${prefix}/${PLATFORM}/load.cfg`)?.includes(bootUuid);
    return image !== undefined && leadsHere && isCopyOf(core, image);
  });
}

/** After an install to several disks, that copy is only the last one's. */
async function prefixByContent(
  site: LoaderSite,
  disk: BlockDevice,
  core: EmbeddedCore,
): Promise<string | undefined> {
  const { host } = site;
  const tool = LZMA_TOOLS.find((name) => hasTool(name));
  const argv = tool && [tool, "--decompress", "--format=lzma"];
  const content = argv && (await decodeWithTool(host, argv, asLzmaFile(core), MAX_DECOMPRESSED_BYTES));
  if (!content?.length) {
    const cure = hasTool("xz") ? "" : "; with xz installed, it may be";
    host.warn(`the GRUB on ${disk.path} is left alone, since it is not known to be this system's${cure}`);
    return undefined;
  }
  return ownPrefixIn(site, content.toString("latin1"), disk);
}
