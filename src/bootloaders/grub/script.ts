// Splits a GRUB script into its commands. Nothing is evaluated: both branches of an `if` count, and variables stay as they are.

/** A comment, a separator, or a word with its quoted and escaped parts. A brace separates only where it stands alone. */
const TOKEN = /#[^\n]*|[;\n]|(?:[^\s;'"\\]|\\[\s\S]|'[^']*'|"(?:\\[\s\S]|[^"\\])*")+/g;
const QUOTED_PART = /\\([\s\S])|'([^']*)'|"((?:\\[\s\S]|[^"\\])*)"/g;
/** They stand before a command, and are no part of it. */
const KEYWORDS = ["if", "then", "elif", "else", "do", "!"];

/** Each command as its words, without their quotes. `{` and `}` are commands of their own. */
export function commandsIn(script: string): string[][] {
  const commands: string[][] = [[]];
  for (const [token] of script.matchAll(TOKEN)) {
    const current = commands.at(-1) ?? [];
    if (token === "{" || token === "}") {
      commands.push([token], []);
    } else if (token === ";" || token === "\n") {
      commands.push([]);
    } else if (!token.startsWith("#") && !(current.length === 0 && KEYWORDS.includes(token))) {
      current.push(token.replace(QUOTED_PART, (_, escaped, single, double) => escaped ?? single ?? double));
    }
  }
  return commands.filter((words) => words.length > 0);
}
