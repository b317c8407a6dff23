// Small documents that are read whole into memory: manifests, configs, signatures and API answers.

import { InstallerError } from "./errors.ts";
import { formatBytes, MiB } from "./sizes.ts";

/** The size limit in bytes. The OCI distribution spec asks registries to accept manifests of 4 MiB. */
export const MAX_DOCUMENT_BYTES = 16 * MiB;

/** Parsed, a JSON value takes many times its bytes. Each starts after one of these. */
const BEFORE_VALUE = [...Buffer.from("{[,")];
const MAX_VALUES = 1_000_000;

export function malformed(what: string, why: string): InstallerError {
  return new InstallerError("content", `${what} is not valid: ${why}`);
}

/** Reads a stream into one buffer, and refuses one over the size limit. `what` names it in the error. */
export async function collectDocument(chunks: AsyncIterable<Buffer>, what: string): Promise<Buffer> {
  const parts: Buffer[] = [];
  let size = 0;
  for await (const chunk of chunks) {
    size += chunk.length;
    if (size > MAX_DOCUMENT_BYTES) {
      throw malformed(what, `it is larger than ${formatBytes(MAX_DOCUMENT_BYTES)}`);
    }
    parts.push(chunk);
  }
  const bytes = Buffer.concat(parts);
  if (size > MAX_VALUES && countOf(BEFORE_VALUE, bytes) > MAX_VALUES) {
    throw malformed(what, `it has more than ${MAX_VALUES} values`);
  }
  return bytes;
}

function countOf(wanted: readonly number[], bytes: Buffer): number {
  let count = 0;
  for (const byte of bytes) {
    count += Number(wanted.includes(byte));
  }
  return count;
}
