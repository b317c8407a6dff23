import type { Secret } from "../../core/secret.ts";
import type { Block } from "../../disk-model/model.ts";
import { makeFilesystem, makerOf } from "../../filesystems/formatting.ts";
import { formatBlock } from "../../filesystems/planning.ts";
import {
  FAT32_LEAST_SECTORS,
  type Filesystem,
  fitFilesystem,
  labelProblem,
  typeOf,
} from "../../filesystems/registry.ts";
import type { BlockDevice } from "../../system/block/device.ts";
import { releaseDevice } from "../../system/block/holders.ts";
import { formatLuks, openLuks } from "../../system/block/luks.ts";
import { wipeSignatures } from "../../system/block/signature.ts";
import type { Host } from "../../system/exec/host.ts";
import type { Finding } from "../operation.ts";
import type { PlanContext } from "../planning.ts";

/** What a step puts on a partition or a volume: a filesystem, inside LUKS if there is a password. */
export interface Contents {
  readonly filesystem: Filesystem | "none";
  readonly label?: string;
  readonly password?: Secret;
}

export function checkContents<C extends Contents>({ filesystem, label = "", password }: C): Finding<C>[] {
  const problem = filesystem !== "none" && labelProblem(typeOf(filesystem), label);
  return [
    ...(problem ? [{ parameter: "label", message: problem } as const] : []),
    ...(password?.knownToBeEmpty
      ? [{ parameter: "password", message: "a LUKS passphrase cannot be empty" } as const]
      : []),
  ];
}

export function toolsForContents({ filesystem, password }: Contents): string[] {
  return [
    "wipefs",
    ...(filesystem === "none" ? [] : [makerOf(filesystem)]),
    ...(password ? ["cryptsetup"] : []),
  ];
}

export function secondsForContents({ password }: Partial<Contents>): number {
  // cryptsetup times its key derivation, and then derives the key twice at 2 s each.
  return password ? 8 : 0.15;
}

export async function writeContents(host: Host, device: BlockDevice, contents: Contents): Promise<void> {
  await releaseDevice(host, device);
  let inner = device;
  if (contents.password) {
    await wipeSignatures(host, device.path);
    const uuid = await formatLuks(host, device, contents.password);
    inner = await openLuks(host, device, uuid, contents.password);
  }
  if (contents.filesystem !== "none") {
    await makeFilesystem(host, inner, contents.filesystem, contents.label);
  }
}

export function planContents(
  context: PlanContext,
  block: Block,
  { filesystem, label, password }: Contents,
): void {
  if (password) {
    context.needs("dm-crypt");
  }
  if (filesystem === "fat32" && block.bytes < FAT32_LEAST_SECTORS * block.sectorSize) {
    const outcome =
      fitFilesystem(filesystem, block.bytes, block.sectorSize) === "fat16"
        ? "so it gets FAT16"
        : "which firmware may not read; use fat16";
    context.warn(`${block.id} is too small for a proper FAT32, ${outcome}`);
  }
  formatBlock(context.layout, block, filesystem, label, password);
}
