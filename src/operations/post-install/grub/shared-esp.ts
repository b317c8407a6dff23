import { InstallerError } from "../../../core/errors.ts";
import { type Block, innermost } from "../../../disk-model/model.ts";
import { RootFiles } from "../../../system/files/root-files.ts";
import { mountTemporarily } from "../../../system/mount/temporary-mounts.ts";
import type { PostPlanContext } from "../../planning.ts";

/** Refuses to replace the loader of a system that outlives the recipe, and warns of any other in `folder`. */
export async function checkSharedEsp(
  esp: Block,
  folder: string,
  context: PostPlanContext<unknown>,
): Promise<void> {
  if (esp.content?.type !== "vfat" || esp.content.isNew) {
    return;
  }
  const menu = await menuIn(esp, folder, context);
  if (menu === undefined) {
    return;
  }
  const ours = context.mounts.map(({ block }) => innermost(block));
  const neighbour = context.layout.blocks.find(
    (block) => block.content?.uuid && menu.includes(block.content.uuid) && !ours.includes(block),
  );
  if (neighbour) {
    throw new InstallerError(
      "recipe",
      `${folder} on ${esp.id} starts the system on ${neighbour.id}, and would be replaced`,
      {
        hint: 'give it another "entryName", and do not make it "removable"',
      },
    );
  }
  context.warn(`the loader in ${folder} on ${esp.id} is replaced`);
}

/** The folder's GRUB menu: empty if it holds only other files, undefined if it holds none. */
async function menuIn(
  esp: Block,
  folder: string,
  context: PostPlanContext<unknown>,
): Promise<string | undefined> {
  const read = (top: string): string | undefined => {
    const files = new RootFiles(top);
    return files.list(folder).length > 0 ? (files.read(`${folder}/grub.cfg`) ?? "") : undefined;
  };
  if (esp.mounted) {
    return read(esp.mounted.target);
  }
  try {
    return await context.inspect(esp, ["mount"], async (host, device) =>
      read(await mountTemporarily(host, ["-t", "vfat", "-o", "ro", device])),
    );
  } catch {
    context.signal.throwIfAborted();
    context.warn(`${esp.id} could not be read, and any loader in its ${folder} is replaced`);
    return undefined;
  }
}
