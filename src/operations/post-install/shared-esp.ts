// Protects the loaders of other systems on an ESP that the recipe keeps.

import { InstallerError } from "../../core/errors.ts";
import { type Block, innermost } from "../../disk-model/model.ts";
import { filesystemOfType } from "../../filesystems/registry.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { mountTemporarily } from "../../system/mount/temporary-mounts.ts";
import type { PostPlanContext } from "../planning.ts";

/** Refuses if the loader in `folder` starts a system that the recipe keeps. Warns if any other loader is replaced. */
export async function checkSharedEsp(
  esp: Block,
  folder: string,
  context: PostPlanContext<unknown>,
): Promise<void> {
  const readMenu = (files: RootFiles): string | undefined =>
    files.list(folder).length > 0 ? (files.read(`${folder}/grub.cfg`) ?? "") : undefined;
  const menu = await readKeptFat(esp, context, `any loader in its ${folder} is replaced`, readMenu);
  if (menu === undefined) {
    return;
  }

  // A GRUB menu on the ESP names its system's /boot by the filesystem's UUID.
  const otherSystem = otherSystemNamedIn(menu, context);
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

/** A volume that the recipe keeps and does not use, and whose UUID is in `text`. */
export function otherSystemNamedIn(
  text: string,
  { mounts, layout }: PostPlanContext<unknown>,
): Block | undefined {
  const own = mounts.flatMap(({ block }) => [block, innermost(block)]);
  return layout.blocks.find(
    (block) => block.content?.uuid && text.includes(block.content.uuid) && !own.includes(block),
  );
}

/** Undefined unless the block is a FAT that the recipe keeps. If that cannot be read, a warning tells the `consequence`. */
export async function readKeptFat<T>(
  block: Block,
  context: PostPlanContext<unknown>,
  consequence: string,
  read: (files: RootFiles) => T,
): Promise<T | undefined> {
  const filesystem = filesystemOfType(block.content?.type);
  if (!filesystem?.firmwareCanRead || block.content?.isNew) {
    return undefined;
  }
  if (block.mounted) {
    return read(new RootFiles(block.mounted.target));
  }
  try {
    return await context.inspect(block, ["mount"], async (host, device) =>
      read(new RootFiles(await mountTemporarily(host, ["-t", filesystem.type, "-o", "ro", device]))),
    );
  } catch {
    context.signal.throwIfAborted();
    context.warn(`${block.id} could not be read, and ${consequence}`);
    return undefined;
  }
}
