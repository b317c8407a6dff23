import { GptEditor } from "./gpt.ts";
import { GptCopies } from "./gpt-copies.ts";
import { ACTIVE, PROTECTIVE_TYPE, readMbr } from "./mbr.ts";
import { MsdosEditor } from "./msdos.ts";
import type { RawDisk, StoredTable, TableEditor } from "./stored-table.ts";

/** Reads a disk's table. As for the kernel, the MBR decides its kind: a GPT without a protective entry is a remnant. */
export function openTable({ path, bytes, sectorSize }: RawDisk): TableEditor | undefined {
  // A device reads its sizes from sysfs at each use, and every entry of a table uses them.
  const disk = { path, bytes, sectorSize };
  const mbr = readMbr(disk, 0);
  if (mbr?.entries.some(({ type }) => type === PROTECTIVE_TYPE)) {
    const copies = GptCopies.read(disk);
    return copies && new GptEditor(disk, mbr, copies);
  }
  // A filesystem's boot sector has the same magic number, but code or text in place of the entries.
  const isTable = mbr?.entries.every(({ status }) => status === 0 || status === ACTIVE);
  return mbr && isTable ? new MsdosEditor(disk, mbr) : undefined;
}

export function readTable(disk: RawDisk): StoredTable | undefined {
  return openTable(disk)?.table;
}
