import type { Writable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { styleText } from "node:util";
import { asInstallerError, type Category, InstallerError, InstallFailure } from "../core/errors.ts";
import type { Listener } from "../core/events.ts";
import type { Program } from "./command.ts";
import { EventStream } from "./display/event-stream.ts";
import { LogFile } from "./display/log-file.ts";
import { type Line, plainLine, printable } from "./display/plain-lines.ts";
import { EXITS } from "./exit-codes.ts";
import type { Settings } from "./settings.ts";

const PATIENCE_MS = 10_000;

/** Results go to stdout; progress and errors go to stderr. The log and the event stream get their share of both. */
export class Output {
  verbosity = 0;
  color: boolean;
  events: EventStream | undefined;
  /** While this is set, it takes the place of the lines on stderr. */
  screen: Listener | undefined;
  /** As abroot, the exit code of an error that is not one of usage. */
  abrootFailure = 1;
  readonly #asAbroot: boolean;
  #isNo = false;
  #log: LogFile | undefined;

  constructor(color: boolean, program: Program) {
    this.#asAbroot = program === "abroot";
    this.color = color && !process.env.NO_COLOR && process.stderr.isTTY;
  }

  configure({ verbose = 0, color = true, events, log }: Settings): void {
    this.verbosity =
      this.#asAbroot && process.env.ABROOT_VERBOSE !== undefined ? Math.max(verbose, 1) : verbose;
    this.color = color && process.stderr.isTTY && process.env.TERM !== "dumb";
    if (events) {
      this.events = new EventStream(events);
    }
    if (log) {
      this.#log = new LogFile(log, (message) => this.listener({ type: "warning", message }));
    }
  }

  readonly listener: Listener = (event) => {
    this.events?.send(event);
    const line = plainLine(event);
    if (line) {
      this.#log?.write(line.text);
    }
    if (this.screen) {
      this.screen(event);
    } else if (line && line.verbosity <= this.verbosity) {
      this.show(line.text, line.style);
    }
  };

  result(line: string): void {
    this.#log?.write(line);
    // A front end that reads events from stdout expects nothing else there.
    if (this.events?.isStdout) {
      this.show(line);
    } else {
      this.text(`${printable(line)}\n`);
    }
  }

  json(value: unknown): void {
    this.text(`${JSON.stringify(value, null, this.#asAbroot ? undefined : 2)}\n`);
  }

  /** Our own text, as it is. */
  text(text: string): void {
    process.stdout.write(text);
  }

  /** A line on stderr. */
  show(line: string, style?: Line["style"]): void {
    const text = printable(line);
    process.stderr.write(
      `${style && this.color ? styleText(style, text, { validateStream: false }) : text}\n`,
    );
  }

  /** Waits until all is written. A reader of the events that has stalled gets only so long. */
  async flush(): Promise<void> {
    const drained = (stream: Writable): Promise<unknown> =>
      new Promise((resolve) => stream.write("", resolve));
    const all = Promise.all(
      [process.stdout, process.stderr, ...(this.events ? [this.events.stream] : [])].map(drained),
    );
    await (this.events ? Promise.race([all, sleep(PATIENCE_MS)]) : all);
  }

  /** There was nothing to do, which abroot says with its exit code. */
  answerNo(): void {
    this.#isNo = true;
  }

  success(): number {
    const code = Number(this.#asAbroot && this.#isNo);
    this.events?.end(code, []);
    return code;
  }

  /** Prints each problem on a line of its own, and gives the exit code, which is the first one's. */
  failure(error: unknown): number {
    const say = (line: string, style?: Line["style"]): void => {
      this.#log?.write(line);
      this.show(line, style);
    };
    const { problems, category } = asInstallerError(error);
    const codeOf = (kind: Category): number =>
      this.#asAbroot && kind !== "usage" ? this.abrootFailure : EXITS[kind].code;
    for (const { category, message, hint } of problems) {
      say(`installer: ${category}: ${message} (exit ${codeOf(category)})`, "red");
      if (hint) {
        say(`hint: ${hint}`);
      }
    }
    if (error instanceof InstallFailure) {
      say(outcomeOf(error));
    }
    let origin = error;
    while (origin instanceof InstallerError) {
      origin = origin.cause;
    }
    if (this.verbosity > 1 && origin instanceof Error) {
      for (const line of origin.stack?.split("\n") ?? []) {
        say(line, "dim");
      }
    }
    const code = codeOf(category);
    this.events?.end(code, problems, error instanceof InstallFailure ? error.disksTouched : undefined);
    return code;
  }
}

function outcomeOf({ disksTouched, isComplete }: InstallFailure): string {
  if (isComplete) {
    return "The install is complete and on disk, but not everything was released.";
  }
  return disksTouched ? "The disks were changed, and the install is incomplete." : "No disk was changed.";
}
