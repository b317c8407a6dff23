const MAX_LINES = 6;
const MAX_LINE_LENGTH = 400;

/** The last lines that a program printed, which an error message quotes. Blank lines are skipped. */
export class OutputTail {
  readonly #streams: Record<"stdout" | "stderr", string[]> = { stdout: [], stderr: [] };

  add(line: string, stream: "stdout" | "stderr"): void {
    if (line.trim() === "") {
      return;
    }
    const lines = this.#streams[stream];
    lines.push(line);
    if (lines.length > MAX_LINES) {
      lines.shift();
    }
  }

  /** The lines of stderr or, if it had none, of stdout. */
  get lines(): readonly string[] {
    const { stdout, stderr } = this.#streams;
    return stderr.length > 0 ? stderr : stdout;
  }

  /** Joins the lines into one. Each is masked before it is shortened, so that no part of a secret remains. */
  summary(mask: (line: string) => string): string {
    return this.lines.map((line) => mask(line).trim().slice(0, MAX_LINE_LENGTH)).join(" | ");
  }
}
