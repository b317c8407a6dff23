export const SUPERBLOCK_OFFSET = 1024;

export function hasErofsMagic(head: Buffer): boolean {
  return head.toString("hex", SUPERBLOCK_OFFSET, SUPERBLOCK_OFFSET + 4) === "e2e1f5e0";
}
