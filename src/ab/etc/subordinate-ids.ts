// Keeps the ranges of subuid and subgid apart. useradd starts at the same number in every build of an image and on
// every machine, and two accounts with one range could read each other's containers.

interface Range {
  readonly name: string;
  readonly start: number;
  readonly end: number;
}

function parseRange(line: string): Range | undefined {
  const [, name, start, count] = /^([^#:]+):(\d+):(\d+)$/.exec(line) ?? [];
  return name === undefined ? undefined : { name, start: Number(start), end: Number(start) + Number(count) };
}

const collide = (a: Range, b: Range): boolean => a.name !== b.name && a.start < b.end && b.start < a.end;

/**
 * Moves each range of `merged` that came from the image, and collides with a local one, behind all others. The local
 * ranges own files in /var, so they stay. Ranges that the image itself lets overlap are meant to.
 */
export function separateRanges(merged: string, local: string, incoming: string): string {
  const lines = merged.split("\n");
  const localLines = new Set(local.split("\n"));
  const imageLines = new Set(incoming.split("\n"));
  const ownRanges = lines.filter((line) => !imageLines.has(line)).flatMap((line) => parseRange(line) ?? []);
  let nextFree = lines.reduce((end, line) => Math.max(end, parseRange(line)?.end ?? 0), 0);

  const separate = (line: string): string => {
    const range = localLines.has(line) ? undefined : parseRange(line);
    if (!range || !ownRanges.some((own) => collide(own, range))) {
      return line;
    }
    const count = range.end - range.start;
    nextFree += count;
    return `${range.name}:${nextFree - count}:${count}`;
  };
  return lines.map(separate).join("\n");
}
