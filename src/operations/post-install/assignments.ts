// Edits files such as /etc/default/grub, which are shell scripts made of KEY=value lines.

/** An escaped character, a closed quotation of either kind, or a comment. */
const CLOSED_SYNTAX = /\\.|'[^']*'|"(?:\\.|[^"\\])*"|\s#[^\n]*/gs;

/** One shell word that means exactly `text`. */
export function quote(text: string): string {
  return `"${text.replace(/["$`\\]/g, "\\$&")}"`;
}

/**
 * Replaces each assignment to `key`. If there is none, it adds one below the commented-out default, or else at
 * the end. `word` must be quoted already.
 */
export function assign(lines: readonly string[], key: string, word: string): string[] {
  const assignment = new RegExp(`^\\s*(export\\s+)?${key}=`);
  const result: string[] = [];
  let isReplaced = false;
  for (let index = 0; index < lines.length; index++) {
    let statement = lines[index] ?? "";
    const match = assignment.exec(statement);
    if (!match) {
      result.push(statement);
      continue;
    }
    // The old value may span several lines, all of which are dropped.
    while (continues(statement) && index + 1 < lines.length) {
      statement += `\n${lines[++index]}`;
    }
    result.push(`${match[0]}${word}`);
    isReplaced = true;
  }
  if (isReplaced) {
    return result;
  }

  const commentedOut = new RegExp(`^#\\s*${key}=`);
  const commentIndex = result.findIndex((line) => commentedOut.test(line));
  const insertionIndex = commentIndex === -1 ? result.length : commentIndex + 1;
  return result.toSpliced(insertionIndex, 0, `${key}=${word}`);
}

/** Whether a statement goes on in the next line: a quote is open, or it ends in a backslash. */
function continues(statement: string): boolean {
  return /["'\\]/.test(statement.replace(CLOSED_SYNTAX, ""));
}
