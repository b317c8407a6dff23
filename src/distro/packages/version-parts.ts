// The comparisons that every order of versions is built from. Each is negative if `a` comes first.

export function compareStrings(a: string, b: string): number {
  return Number(a > b) - Number(a < b);
}

/** Compares runs of digits of any length. An empty run counts as zero. */
export function compareNumbers(a: string, b: string): number {
  const digitsA = a.replace(/^0+/, "");
  const digitsB = b.replace(/^0+/, "");
  return digitsA.length - digitsB.length || compareStrings(digitsA, digitsB);
}

/** Compares two runs, each of digits or of letters. Digits come after letters. */
export function compareRuns(a: string, b: string): number {
  const isNumberA = /^\d/.test(a);
  const isNumberB = /^\d/.test(b);
  if (isNumberA !== isNumberB) {
    return isNumberA ? 1 : -1;
  }
  return isNumberA ? compareNumbers(a, b) : compareStrings(a, b);
}

/** Splits `[EPOCH:]VERSION[-RELEASE]`, as rpm and pacman write it. */
export function parseEvr(text: string): { epoch: string; version: string; release: string | undefined } {
  const [, epoch = "", rest = ""] = /^(?:(\d*):)?(.*)$/s.exec(text) ?? [];
  const hyphen = rest.lastIndexOf("-");
  if (hyphen === -1) {
    return { epoch, version: rest, release: undefined };
  }
  return { epoch, version: rest.slice(0, hyphen), release: rest.slice(hyphen + 1) };
}
