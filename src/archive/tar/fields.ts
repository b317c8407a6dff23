import { InstallerError } from "../../core/errors.ts";
import type { ByteSource } from "./byte-source.ts";
import { BLOCK } from "./entry.ts";

export type PaxRecords = readonly (readonly [key: string, value: string])[];

export function corrupt(why: string): InstallerError {
  return new InstallerError("content", `not a valid tar archive: ${why}`);
}

export function truncated(): InstallerError {
  return new InstallerError("content", "the tar archive is truncated");
}

export async function readExactly(source: ByteSource, length: number): Promise<Buffer> {
  const bytes = await source.read(length);
  if (bytes.length < length) {
    throw truncated();
  }
  return bytes;
}

export function textField(block: Buffer, offset: number, length: number): string {
  let end = offset;
  while (end < offset + length && block[end] !== 0) {
    end++;
  }
  return block.toString("latin1", offset, end);
}

/** Octal, or GNU's signed base 256 where the top bit is set. */
export function numberField(block: Buffer, offset: number, length: number): number {
  if ((block[offset] ?? 0) & 0x80) {
    const value = Number(
      BigInt.asIntN(length * 8 - 1, BigInt(`0x${block.toString("hex", offset, offset + length)}`)),
    );
    if (!Number.isSafeInteger(value)) {
      throw corrupt("a number is out of range");
    }
    return value;
  }
  const digits = textField(block, offset, length).trim();
  if (!/^[0-7]*$/.test(digits)) {
    throw corrupt("a number is not octal");
  }
  return digits === "" ? 0 : Number.parseInt(digits, 8);
}

export function decimal(text: string | undefined): number {
  if (text === undefined || !/^\d{1,15}$/.test(text)) {
    throw corrupt("an extended header has a bad number");
  }
  return Number(text);
}

/** The sum of a header's bytes, with its own checksum field counted as spaces. */
export function checksum(block: Buffer, signed = false): number {
  let sum = 8 * 0x20;
  for (let index = 0; index < BLOCK; index++) {
    const byte = block[index] ?? 0;
    if (index < 148 || index >= 156) {
      sum += signed && byte > 127 ? byte - 256 : byte;
    }
  }
  return sum;
}

/** Records of the form "LENGTH KEY=VALUE\n". A key may repeat, and a value may be any bytes. */
export function parsePax(body: Buffer): PaxRecords {
  const text = body.toString("latin1");
  const records: [string, string][] = [];
  for (let at = 0; at < text.length && text[at] !== "\0"; ) {
    const space = text.indexOf(" ", at);
    const end = at + decimal(text.slice(at, Math.max(space, at)));
    const equals = text.indexOf("=", space);
    if (equals === -1 || equals >= end || text[end - 1] !== "\n") {
      throw corrupt("an extended header is malformed");
    }
    records.push([text.slice(space + 1, equals), text.slice(equals + 1, end - 1)]);
    at = end;
  }
  return records;
}
