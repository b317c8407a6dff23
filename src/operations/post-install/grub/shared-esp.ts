// Protects the loaders of other systems on an ESP that the recipe keeps.

import { InstallerError } from "../../../core/errors.ts";
import { type Block, innermost } from "../../../disk-model/model.ts";
import { filesystemOfType } from "../../../filesystems/registry.ts";
import { RootFiles } from "../../../system/files/root-files.ts";
import { mountTemporarily } from "../../../system/mount/temporary-mounts.ts";
import type { PostPlanContext } from "../../planning.ts";

/** Refuses if the loader in `folder` starts a system that the recipe keeps. Warns if any other loader is replaced. */
export async function checkSharedEsp(
  esp: Block,
  folder: string,
  context: PostPlanContext<unknown>,
): Promise<void> {
  const filesystem = filesystemOfType(esp.content?.type);
  if (!filesystem?.firmwareCanRead || esp.content?.isNew) {
    return;
  }
  const menu = await readMenu(esp, filesystem.type, folder, context);
  if (menu === undefined) {
    return;
  }

  // A GRUB menu on the ESP names its system's /boot by the filesystem's UUID.
  const newSystemBlocks = context.mounts.map(({ block }) => innermost(block));
  const otherSystem = context.layout.blocks.find(
    (block) => block.content?.uuid && menu.includes(block.content.uuid) && !newSystemBlocks.includes(block),
  );
  if (otherSystem) {
    throw new InstallerError(
      "recipe",
      `${folder} on ${esp.id} starts the system on ${otherSystem.id}, and would be replaced`,
      {
        hint: 'give it another "entryName", and do not make it "removable"',
      },
    );
  }
  context.warn(`the loader in ${folder} on ${esp.id} is replaced`);
}

/** Returns the folder's GRUB menu: empty if the folder has only other files, undefined if it has none or is unreadable. */
async function readMenu(
  esp: Block,
  filesystemType: string,
  folder: string,
  context: PostPlanContext<unknown>,
): Promise<string | undefined> {
  const read = (mountpoint: string): string | undefined => {
    const files = new RootFiles(mountpoint);
    return files.list(folder).length > 0 ? (files.read(`${folder}/grub.cfg`) ?? "") : undefined;
  };
  if (esp.mounted) {
    return read(esp.mounted.target);
  }
  try {
    return await context.inspect(esp, ["mount"], async (host, device) =>
      read(await mountTemporarily(host, ["-t", filesystemType, "-o", "ro", device])),
    );
  } catch {
    context.signal.throwIfAborted();
    context.warn(`${esp.id} could not be read, and any loader in its ${folder} is replaced`);
    return undefined;
  }
}
