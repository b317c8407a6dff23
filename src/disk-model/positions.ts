import { MiB, roundDown, roundUp, toBytes } from "../core/sizes.ts";
import { type Extent, extentFor, type Position, type Table } from "./table.ts";

/** A place on a disk as a recipe writes it: MiB, "4GiB", "50%", "-4GiB" from the end, or for an end "+4GiB" from the start. */
export type RecipePosition = number | string;

/** Whether it says where it is without the disk. */
export function isAbsolute(place: RecipePosition): boolean {
  return typeof place === "number" ? place >= 0 : !/^[+-]|%$/.test(place);
}

/** What depends on the disk's size comes to whole MiB. */
function bytesAt(table: Table, place: RecipePosition): number {
  if (isAbsolute(place)) {
    return toBytes(place);
  }
  const diskBytes = roundDown(roundUp(table.usable.end, 32 * 1024), MiB);
  const text = String(place).replace(/^[+-]/, "");
  const amount = text.endsWith("%") ? (diskBytes * Number.parseFloat(text)) / 100 : toBytes(text);
  return roundDown(String(place).startsWith("-") ? diskBytes - amount : amount, MiB);
}

export function endAt(table: Table, place: RecipePosition, start: number): Position {
  if (place === -1) {
    return "end";
  }
  const bytes = bytesAt(table, place) + (String(place).startsWith("+") ? start : 0);
  // "100%" reaches into the backup table.
  return !isAbsolute(place) && bytes > table.usable.end && bytes - table.usable.end <= MiB ? "end" : bytes;
}

export function startAt(table: Table, place: RecipePosition): number {
  return place === "0%" ? MiB : bytesAt(table, place);
}

export function extentAt(table: Table, start: RecipePosition, end: RecipePosition): Extent {
  return extentFor(table, startAt(table, start), endAt(table, end, startAt(table, start)));
}
