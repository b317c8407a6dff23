// Reads what a LUKS header says about opening its volume. That needs no passphrase, and no cryptsetup, which
// rewrites a damaged copy of the header even when it is asked only to dump it.

import { KiB, MiB } from "../../core/sizes.ts";
import { readRaw } from "./raw.ts";

const MAGIC = Buffer.from("LUKS\xba\xbe", "latin1");
/** The JSON of LUKS2 follows the binary header. */
const BINARY_HEADER_BYTES = 4 * KiB;
const MAX_HEADER_BYTES = 4 * MiB;

export interface LuksHeader {
  /** It has the flag `allow-discards`. LUKS1 has no flags. */
  readonly allowsDiscards: boolean;
  /** It opens as two mappings: dm-crypt on top of dm-integrity. */
  readonly hasIntegrity: boolean;
  readonly isReencrypting: boolean;
  /** These are absent for LUKS1. */
  readonly cipher?: string;
  readonly usedKeySlots?: readonly number[];
}

interface Luks2Metadata {
  readonly config?: {
    readonly flags?: readonly string[];
    readonly requirements?: { readonly mandatory?: readonly string[] };
  };
  readonly segments?: Readonly<
    Record<string, { readonly integrity?: unknown; readonly encryption?: string }>
  >;
  readonly keyslots?: object;
}

/** Returns undefined if the device does not begin with a header that can be read, as when that is detached. */
export function readLuksHeader(device: string): LuksHeader | undefined {
  const binary = readRaw(device, 0, BINARY_HEADER_BYTES);
  if (!binary.subarray(0, MAGIC.length).equals(MAGIC)) {
    return undefined;
  }
  if (binary.readUInt16BE(6) === 1) {
    return { allowsDiscards: false, hasIntegrity: false, isReencrypting: false };
  }

  const headerBytes = Number(binary.readBigUInt64BE(8));
  if (headerBytes <= BINARY_HEADER_BYTES || headerBytes > MAX_HEADER_BYTES) {
    return undefined;
  }
  const area = readRaw(device, BINARY_HEADER_BYTES, headerBytes - BINARY_HEADER_BYTES);
  try {
    const {
      config,
      segments = {},
      keyslots = {},
    }: Luks2Metadata = JSON.parse(area.toString("utf8", 0, area.indexOf(0)));
    return {
      allowsDiscards: config?.flags?.includes("allow-discards") ?? false,
      hasIntegrity: Object.values(segments).some(({ integrity }) => integrity !== undefined),
      isReencrypting: config?.requirements?.mandatory?.some((name) => name.includes("reencrypt")) ?? false,
      cipher: Object.values(segments)[0]?.encryption,
      usedKeySlots: Object.keys(keyslots).map(Number),
    };
  } catch {
    // The text is not JSON, or not of this shape.
    return undefined;
  }
}
