import { readRaw } from "../system/block/raw.ts";
import { type FilesystemSize, HEAD_BYTES } from "./filesystem.ts";
import { filesystemOfType } from "./registry.ts";

/**
 * Reads the size and use of the filesystem that starts `offset` bytes into a device. The result is empty for
 * content that states no size, such as LUKS. blkid reports these only from util-linux 2.39, and not for all types.
 */
export function contentSize(device: string, offset: number, type: string): Partial<FilesystemSize> {
  return filesystemOfType(type)?.readSize?.(readRaw(device, offset, HEAD_BYTES)) ?? {};
}
