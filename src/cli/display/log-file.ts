import { appendFileSync } from "node:fs";
import { version } from "../../../package.json";
import { reasonOf } from "../../core/errors.ts";
import { openForWriting } from "./destination.ts";
import { printable } from "./plain-lines.ts";

/** The --log file. It is appended to, so that a second try does not erase why the first one failed. */
export class LogFile {
  readonly #path: string;
  readonly #warn: (message: string) => void;
  /** Undefined after a write has failed. */
  #fd: number | undefined;

  constructor(path: string, warn: (message: string) => void) {
    this.#path = path;
    this.#warn = warn;
    this.#fd = openForWriting("--log", path, "append");
    this.write(`installer ${version}, Node ${process.version}: ${process.argv.slice(2).join(" ")}`);
  }

  write(line: string): void {
    if (this.#fd === undefined) {
      return;
    }
    try {
      appendFileSync(this.#fd, `${new Date().toISOString()} ${printable(line)}\n`);
    } catch (error) {
      this.#fd = undefined;
      this.#warn(`the log ${this.#path} ends here: ${reasonOf(error)}`);
    }
  }
}
