// Debian's order of versions, as deb-version(7) gives it. Any text is taken, and ordered in the same way.

function partsOf(version: string): [epoch: string, upstream: string, revision: string] {
  const [, epoch = "0", rest = ""] = /^(?:\+?(\d+):)?(.*)$/s.exec(version.trim()) ?? [];
  const hyphen = rest.lastIndexOf("-");
  return hyphen === -1 ? [epoch, rest, ""] : [epoch, rest.slice(0, hyphen), rest.slice(hyphen + 1)];
}

/** A tilde comes before the end of a part, and letters before all other signs. */
function weightOf(character: string | undefined): number {
  if (character === undefined) {
    return 0;
  }
  if (character === "~") {
    return -1;
  }
  return character.charCodeAt(0) + (/[A-Za-z]/.test(character) ? 0 : 0x10000);
}

function compareText(a: string, b: string): number {
  for (let index = 0; index < Math.max(a.length, b.length); index++) {
    const difference = weightOf(a[index]) - weightOf(b[index]);
    if (difference !== 0) {
      return difference;
    }
  }
  return 0;
}

/** Of any length, and none is zero. */
function compareNumbers(a: string, b: string): number {
  const [x, y] = [a.replace(/^0+/, ""), b.replace(/^0+/, "")];
  return x.length - y.length || compareText(x, y);
}

function comparePart(a: string, b: string): number {
  // Text at even places, and digits at odd ones.
  const [x, y] = [a.split(/(\d+)/), b.split(/(\d+)/)];
  for (let index = 0; index < Math.max(x.length, y.length); index++) {
    const difference = (index % 2 === 0 ? compareText : compareNumbers)(x[index] ?? "", y[index] ?? "");
    if (difference !== 0) {
      return difference;
    }
  }
  return 0;
}

/** Negative if `a` is the earlier one. As for dpkg, the empty version is before all others. */
export function compareVersions(a: string, b: string): number {
  if (a === "" || b === "") {
    return a.length - b.length;
  }
  const [x, y] = [partsOf(a), partsOf(b)];
  return compareNumbers(x[0], y[0]) || comparePart(x[1], y[1]) || comparePart(x[2], y[2]);
}
