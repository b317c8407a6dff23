import type { Writable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { styleText } from "node:util";
import { asInstallerError, InstallerError, InstallFailure } from "../core/errors.ts";
import type { Listener } from "../core/events.ts";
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
  #log: LogFile | undefined;

  constructor(color: boolean) {
    this.color = color && !process.env.NO_COLOR && process.stderr.isTTY;
  }

  configure({ verbose = 0, color = true, events, log }: Settings): void {
    this.verbosity = verbose;
    this.color = color && process.stderr.isTTY && process.env.TERM !== "dumb";
    if (events) this.events = new EventStream(events);
    if (log) this.#log = new LogFile(log, (message) => this.listener({ type: "warning", message }));
  }

  readonly listener: Listener = (event) => {
    this.events?.send(event);
    const line = plainLine(event);
    if (line) this.#log?.write(line.text);
    if (this.screen) this.screen(event);
    else if (line && line.verbosity <= this.verbosity) this.show(line.text, line.style);
  };

  result(line: string): void {
    this.#log?.write(line);
    // A front end that reads events from stdout expects nothing else there.
    if (this.events?.isStdout) this.show(line);
    else this.text(`${printable(line)}\n`);
  }

  json(value: unknown): void {
    this.text(`${JSON.stringify(value, null, 2)}\n`);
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

  success(): number {
    this.events?.end(0, []);
    return 0;
  }

  /** Prints each problem on a line of its own, and gives the exit code, which is the first one's. */
  failure(error: unknown): number {
    const say = (line: string, style?: Line["style"]): void => {
      this.#log?.write(line);
      this.show(line, style);
    };
    const { problems, category } = asInstallerError(error);
    for (const { category, message, hint } of problems) {
      say(`installer: ${category}: ${message} (exit ${EXITS[category].code})`, "red");
      if (hint) say(`hint: ${hint}`);
    }
    if (error instanceof InstallFailure) say(outcomeOf(error));
    let origin = error;
    while (origin instanceof InstallerError) origin = origin.cause;
    if (this.verbosity > 1 && origin instanceof Error)
      for (const line of origin.stack?.split("\n") ?? []) say(line, "dim");
    const { code } = EXITS[category];
    this.events?.end(code, problems, error instanceof InstallFailure && error.disksTouched);
    return code;
  }
}

function outcomeOf({ disksTouched, isComplete }: InstallFailure): string {
  if (isComplete) return "The install is complete and on disk, but not everything was released.";
  return disksTouched ? "The disks were changed, and the install is incomplete." : "No disk was changed.";
}
