import { styleText } from "node:util";
import { asInstallerError, type Category, InstallerError, InstallFailure } from "../core/errors.ts";

export const EXIT_CODES: Readonly<Record<Category, number>> = {
  step: 1,
  usage: 2,
  recipe: 3,
  content: 4,
  network: 5,
  registry: 6,
  timeout: 7,
  machine: 8,
};

export interface GlobalOptions {
  readonly verbose: number;
  readonly color: boolean;
}

/** Results go to stdout; progress and errors go to stderr. */
export class Output {
  readonly verbosity: number;
  readonly #color: boolean;

  constructor({ verbose, color }: GlobalOptions) {
    this.verbosity = verbose;
    this.#color = color && !process.env.NO_COLOR && process.stderr.isTTY;
  }

  result(line: string): void {
    process.stdout.write(`${printable(line)}\n`);
  }

  json(value: unknown): void {
    process.stdout.write(`${JSON.stringify(value, null, 2)}\n`);
  }

  progress(line: string, style?: "dim" | "red" | "yellow"): void {
    const text = printable(line);
    process.stderr.write(
      `${style && this.#color ? styleText(style, text, { validateStream: false }) : text}\n`,
    );
  }

  warning(message: string): void {
    this.progress(`installer: warning: ${message}`, "yellow");
  }

  /** Prints each problem on a line of its own, and gives the exit code, which is the first one's. */
  failure(error: unknown): number {
    const { problems, category } = asInstallerError(error);
    for (const { category, message, hint } of problems) {
      this.progress(`installer: ${category}: ${message} (exit ${EXIT_CODES[category]})`, "red");
      if (hint) this.progress(`hint: ${hint}`);
    }
    if (error instanceof InstallFailure) {
      this.progress(
        error.disksTouched
          ? "The disks were changed, and the install is incomplete."
          : "No disk was changed.",
      );
    }
    let origin = error;
    while (origin instanceof InstallerError) origin = origin.cause;
    if (this.verbosity > 1 && origin instanceof Error)
      for (const line of origin.stack?.split("\n") ?? []) this.progress(line, "dim");
    return EXIT_CODES[category];
  }
}

/** Text from a recipe, an image or a server can neither break a line nor steer the terminal. */
function printable(text: string): string {
  return text.replace(/\r$/, "").replace(/[^\P{Cc}\t]/gu, (character) => {
    const escaped = JSON.stringify(character).slice(1, -1);
    return escaped === character ? "?" : escaped;
  });
}
