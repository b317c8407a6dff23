import { createScanner, type Node, type ParseError, parseTree, printParseErrorCode } from "jsonc-parser";
import { InstallerError } from "../core/errors.ts";
import { formatBytes, MiB } from "../core/sizes.ts";
import { decodeText } from "../core/text.ts";

export const MAX_RECIPE_BYTES = 4 * MiB;
export const MAX_DEPTH = 32;

const SYNTAX_FAULTS: Readonly<Record<string, string>> = {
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
    this.#lineStarts = [
      0,
      ...Array.from(text.matchAll(/\r\n?|\n/g), (match) => match.index + match[0].length),
    ];
    if (text.trim() === "") {
      throw this.#fault(0, "the file is empty");
    }
    this.#checkDepth(text);
    const errors: ParseError[] = [];
    const root = parseTree(text, errors, { allowTrailingComma: true });
    // Later syntax errors are mostly echoes of the first.
    const [first] = errors;
    if (first || !root) {
      const fault = first && SYNTAX_FAULTS[printParseErrorCode(first.error)];
      throw this.#fault(first?.offset ?? 0, `not valid JSON: ${fault ?? "expected a value"}`);
    }
    this.root = root;
  }

  /** `name:line` */
  locate(offset: number): string {
    let [low, high] = [0, this.#lineStarts.length];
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

  /** The parser recurses, and skips a stray closer, so only a matching one ends a level. */
  #checkDepth(text: string): void {
    const scanner = createScanner(text, true);
    const closers: string[] = [];
    for (scanner.scan(); scanner.getTokenOffset() < text.length; scanner.scan()) {
      const token = text[scanner.getTokenOffset()];
      if (token === "{" || token === "[") {
        closers.push(token === "{" ? "}" : "]");
      } else if (token === closers.at(-1)) {
        closers.pop();
      }
      if (closers.length > MAX_DEPTH) {
        throw this.#fault(scanner.getTokenOffset(), `lists and objects nest more than ${MAX_DEPTH} deep`);
      }
    }
  }

  #fault(offset: number, message: string): InstallerError {
    return new InstallerError("recipe", `${this.locate(offset)}: ${message}`);
  }
}
