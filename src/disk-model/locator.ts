import { InstallerError } from "../core/errors.ts";
import type { Layout } from "./layout.ts";
import { NotFoundError } from "./missing.ts";
import { type Block, type Disk, isPartition } from "./model.ts";
import { partitionOf } from "./partitioning.ts";

/** What a device's name in a recipe stands for, in a way that still holds as the layout changes. */
export type Locator =
  | { readonly disk: Disk; readonly number: number }
  | { readonly volume: string }
  | { readonly array: true }
  | { readonly partitionName: string }
  | { readonly label: string }
  /** With `untilErased`, the name goes when the content does, as a link by UUID. */
  | { readonly block: Block; readonly untilErased?: true };

export function locate(layout: Layout, reference: string, locator: Locator | undefined): Block {
  if (!locator) {
    throw new NotFoundError("machine", `there is no block device ${reference}`, {
      hint: "lsblk lists the devices",
    });
  }
  if ("number" in locator) {
    return partitionOf(locator.disk, locator.number);
  }
  if ("volume" in locator) {
    return layout.volume(locator.volume);
  }
  if ("array" in locator) {
    const array = layout.arrays.find(({ id, isGone }) => id === reference && !isGone);
    if (array) {
      return array;
    }
    throw new NotFoundError("recipe", `${reference} does not exist at this point`);
  }
  if ("block" in locator) {
    if (!locator.block.isGone && !(locator.untilErased && locator.block.isNew)) {
      return locator.block;
    }
    throw new NotFoundError("recipe", `${reference} no longer exists at this point`);
  }
  const [found, twin] = layout.blocks.filter((block) =>
    "label" in locator
      ? block.content?.label === locator.label
      : isPartition(block) && block.name === locator.partitionName,
  );
  if (found && twin) {
    throw new InstallerError("recipe", `${reference} could be ${found.id} or ${twin.id}`, {
      hint: "name the device itself",
    });
  }
  if (found) {
    return found;
  }
  throw new NotFoundError("recipe", `nothing on the recipe's disks will be ${reference}`);
}
