export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;
export const TiB = 1024 * GiB;

const UNITS: Readonly<Record<string, number>> = {
  B: 1,
  KiB,
  MiB,
  GiB,
  TiB,
  K: KiB,
  M: MiB,
  G: GiB,
  T: TiB,
  kB: 1e3,
  KB: 1e3,
  MB: 1e6,
  GB: 1e9,
  TB: 1e12,
};

/** A number with a unit, as the source of a regular expression without anchors. */
export const SIZE_WITH_UNIT = `([0-9]{1,15}(?:\\.[0-9]+)?) ?(${Object.keys(UNITS).join("|")})`;

/** Converts a size from a recipe to bytes. A bare number is MiB. */
export function toBytes(size: number | string): number {
  const match = new RegExp(`^${SIZE_WITH_UNIT}$`).exec(String(size));
  const amount = Number(match?.[1] ?? size);
  const unit = match?.[2] ?? "MiB";
  const bytes = Math.round(amount * (UNITS[unit] ?? Number.NaN));
  if (!Number.isFinite(bytes)) {
    throw new RangeError(`not a size: ${size}`);
  }
  return bytes;
}

export function formatBytes(bytes: number): string {
  for (const [unit, factor] of Object.entries({ TiB, GiB, MiB, KiB })) {
    if (bytes >= factor) {
      return `${Number((bytes / factor).toFixed(1))} ${unit}`;
    }
  }
  return `${bytes} B`;
}

/** Always in MiB and with two decimals at most, so that a reader can compare it with a recipe's numbers. */
export function formatMiB(bytes: number): string {
  return `${Number((bytes / MiB).toFixed(2))} MiB`;
}

export function roundUp(value: number, step: number): number {
  return Math.ceil(value / step) * step;
}

export function roundDown(value: number, step: number): number {
  return Math.floor(value / step) * step;
}
