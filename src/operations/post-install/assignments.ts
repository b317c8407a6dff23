// Files such as /etc/default/grub are shell scripts made of KEY=value lines.

/** One shell word that means exactly `text`. */
export function quote(text: string): string {
  return `"${text.replace(/["$`\\]/g, "\\$&")}"`;
}

/** Sets a key where it stands, or else below its commented-out default, or else at the end. */
export function assign(lines: readonly string[], key: string, word: string): string[] {
  const line = `${key}=${word}`;
  const active = new RegExp(`^\\s*(export\\s+)?${key}=`);
  const result: string[] = [];
  let placed = false;
  for (let index = 0; index < lines.length; index++) {
    let statement = lines[index] ?? "";
    const match = active.exec(statement);
    if (!match) {
      result.push(statement);
      continue;
    }
    while (continues(statement) && index + 1 < lines.length) {
      statement += `\n${lines[++index]}`;
    }
    result.push(`${match[0]}${word}`);
    placed = true;
  }
  if (placed) {
    return result;
  }
  const commented = result.findIndex((other) => new RegExp(`^#\\s*${key}=`).test(other));
  return result.toSpliced(commented === -1 ? result.length : commented + 1, 0, line);
}

/** Whether a statement goes on in the next line: a quote is open, or it ends in a backslash. */
function continues(statement: string): boolean {
  return /["'\\]/.test(statement.replace(/\\.|'[^']*'|"(?:\\.|[^"\\])*"|\s#[^\n]*/gs, ""));
}
