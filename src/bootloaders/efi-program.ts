// Reads the headers of a program for UEFI, which is a PE file.

import { readRaw } from "../system/block/raw.ts";

/** Where the DOS header gives the place of the PE header. */
const PE_POINTER = 0x3c;
const FILE_HEADER_BYTES = 24;
const SECTION_BYTES = 40;
const MAX_SECTIONS = 96;
const PE32_MAGIC = 0x10b;
/** Where the optional header gives the size of the table of signatures. */
const SIGNATURES_SIZE_AT = { pe32: 132, pe32Plus: 148 };

export interface Section {
  readonly offset: number;
  readonly bytes: number;
}

export interface EfiProgram {
  /** The processor, by PE's number for it. */
  readonly machine: number;
  /** Whether it carries a signature, by whomever. */
  readonly isSigned: boolean;
  readonly sections: ReadonlyMap<string, Section>;
}

/** Undefined for any other file. */
export function readEfiProgram(file: string): EfiProgram | undefined {
  const start = readRaw(file, PE_POINTER, 4).readUInt32LE();
  const header = readRaw(file, start, FILE_HEADER_BYTES);
  if (header.toString("latin1", 0, 4) !== "PE\0\0") {
    return undefined;
  }
  const optional = readRaw(file, start + FILE_HEADER_BYTES, SIGNATURES_SIZE_AT.pe32Plus + 4);
  const sizeAt =
    optional.readUInt16LE() === PE32_MAGIC ? SIGNATURES_SIZE_AT.pe32 : SIGNATURES_SIZE_AT.pe32Plus;

  const count = Math.min(header.readUInt16LE(6), MAX_SECTIONS);
  const table = readRaw(file, start + FILE_HEADER_BYTES + header.readUInt16LE(20), count * SECTION_BYTES);
  const sections = new Map<string, Section>();
  for (let at = 0; at < table.length; at += SECTION_BYTES) {
    const name = table.toString("latin1", at, at + 8).replace(/\0+$/, "");
    sections.set(name, { offset: table.readUInt32LE(at + 20), bytes: table.readUInt32LE(at + 8) });
  }
  return { machine: header.readUInt16LE(4), isSigned: optional.readUInt32LE(sizeAt) > 0, sections };
}
