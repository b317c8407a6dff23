import { createScanner, type Node, type ParseError, parseTree, printParseErrorCode } from "jsonc-parser";
import { InstallerError } from "../core/errors.ts";
import { formatBytes, MiB } from "../core/sizes.ts";
import { decodeText } from "../core/text.ts";

export const MAX_RECIPE_BYTES = 4 * MiB;
export const MAX_DEPTH = 32;

/** By jsonc-parser's name for the error. */
const SYNTAX_MESSAGES: Readonly<Record<string, string>> = {
  CloseBraceExpected: "expected }",
  CloseBracketExpected: "expected ]",
  ColonExpected: "expected a colon",
  CommaExpected: "expected a comma",
  EndOfFileExpected: "there is more text after the recipe",
  InvalidCharacter: "a string holds a tab or another control character; write it as an escape, such as \\t",
  InvalidEscapeCharacter: "a string has an unknown escape; write a backslash as \\\\",
  InvalidNumberFormat: "a number is malformed",
  InvalidSymbol: 'this is not a value; text needs plain double quotes (")',
  InvalidUnicode: "a \\u escape needs four hex digits",
  PropertyNameExpected: "expected a key in double quotes",
  UnexpectedEndOfComment: "a comment is not closed",
  UnexpectedEndOfNumber: "a number is malformed",
  UnexpectedEndOfString: "a string is not closed on its line",
  ValueExpected: "expected a value",
};

/** A recipe's text as a syntax tree that knows its lines. It may have comments and trailing commas. */
export class Document {
  readonly root: Node;
  readonly #name: string;
  /** The offset at which each line starts, in ascending order. */
  readonly #lineStarts: readonly number[];

  constructor(bytes: Uint8Array, name: string) {
    if (bytes.length > MAX_RECIPE_BYTES) {
      throw new InstallerError(
        "recipe",
        `${name} is larger than ${formatBytes(MAX_RECIPE_BYTES)}, the limit for a recipe`,
      );
    }

    const text = decodeText(bytes, name, "recipe");
    this.#name = name;
    const lineBreaks = text.matchAll(/\r\n?|\n/g);
    this.#lineStarts = [0, ...Array.from(lineBreaks, (match) => match.index + match[0].length)];
    if (text.trim() === "") {
      throw this.#errorAt(0, "the file is empty");
    }
    this.#checkDepth(text);

    const errors: ParseError[] = [];
    const root = parseTree(text, errors, { allowTrailingComma: true });
    // Later syntax errors mostly follow from the first.
    const [first] = errors;
    if (first || !root) {
      const message = first && SYNTAX_MESSAGES[printParseErrorCode(first.error)];
      throw this.#errorAt(first?.offset ?? 0, `not valid JSON: ${message ?? "expected a value"}`);
    }
    this.root = root;
  }

  /** Returns `name:line` for an offset in the text. */
  locate(offset: number): string {
    let low = 0;
    let high = this.#lineStarts.length;
    while (high - low > 1) {
      const middle = (low + high) >> 1;
      if ((this.#lineStarts[middle] ?? 0) <= offset) {
        low = middle;
      } else {
        high = middle;
      }
    }
    return `${this.#name}:${low + 1}`;
  }

  /**
   * Refuses nesting that could overflow the stack of the recursive parser. The parser skips a closing bracket
   * that does not match, so here too only a matching one ends a level.
   */
  #checkDepth(text: string): void {
    const scanner = createScanner(text, true);
    const expectedBrackets: string[] = [];
    for (scanner.scan(); scanner.getTokenOffset() < text.length; scanner.scan()) {
      const token = text[scanner.getTokenOffset()];
      if (token === "{" || token === "[") {
        expectedBrackets.push(token === "{" ? "}" : "]");
      } else if (token === expectedBrackets.at(-1)) {
        expectedBrackets.pop();
      }
      if (expectedBrackets.length > MAX_DEPTH) {
        throw this.#errorAt(scanner.getTokenOffset(), `lists and objects nest more than ${MAX_DEPTH} deep`);
      }
    }
  }

  #errorAt(offset: number, message: string): InstallerError {
    return new InstallerError("recipe", `${this.locate(offset)}: ${message}`);
  }
}
