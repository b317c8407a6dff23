// Converts between dates as the API has them (RFC 3339) and as the original Differ stores them. Both are kept
// as text, since a Date would lose the nanoseconds and the offset.

/** Captures the day, the time, up to nine digits of a fraction, and the zone. */
const DATE_PATTERN = /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(?:(\.\d{1,9})\d*)? ?(Z|[+-]\d\d:?\d\d)?/i;

/** What a Go client sends for a date that it has not set. */
export const ZERO_DATE = "0001-01-01T00:00:00Z";

/**
 * Returns a date in RFC 3339 as Go writes it, with its fraction and offset. Text that is no date becomes
 * `ZERO_DATE`.
 */
export function toApiDate(date: string): string {
  const [, day = "0001-01-01", time = "00:00:00", fraction = "", zone = "Z"] = DATE_PATTERN.exec(date) ?? [];
  const trimmedFraction = fraction.replace(/\.?0*$/, "");
  const isUtc = /^(z|.00:?00)$/i.test(zone);
  const offset = isUtc ? "Z" : zone.replace(/(\d\d):?(\d\d)/, "$1:$2");
  return `${day}T${time}${trimmedFraction}${offset}`;
}

export function toStoredDate(date: string): string {
  return toApiDate(date).replace("T", " ").replace("Z", "+00:00");
}

/** Compares two dates in the API's form, to the nanosecond. */
export function compareDates(a: string, b: string): number {
  const withoutFraction = (date: string): number => Date.parse(date.replace(/\.\d+/, ""));
  const fraction = (date: string): number => Number(/\.\d+/.exec(date)?.[0] ?? 0);
  return withoutFraction(a) - withoutFraction(b) || fraction(a) - fraction(b) || 0;
}
