import type { Readable, Writable } from "node:stream";
import { InstallerError } from "../../core/errors.ts";

// What goes into and comes out of running a tool. Apart from Host, so that validation need not load the runner.

/** Deadlines in seconds: for a tool that only touches metadata, and for work that grows with the data. */
export const SHORT_TIMEOUT = 10 * 60;
export const LONG_TIMEOUT = 12 * 60 * 60;

export interface RunOptions {
  /** Written to stdin, which is how secrets travel. */
  readonly input?: string;
  /** Exit statuses besides 0 that are not failures, or `all`. */
  readonly accept?: readonly number[] | "all";
  readonly seconds?: number;
  readonly env?: NodeJS.ProcessEnv;
  /** What messages call it, where that is not its first word. */
  readonly name?: string;
  /** The recipe spelt this command out: it keeps the caller's locale, and its output is shown. */
  readonly fromRecipe?: boolean;
  readonly fd3?: number;
  /** Open files in place of the pipes from and to us. */
  readonly stdin?: number;
  readonly stdout?: number;
  /** It may leave a helper that must not be ended, or must not be ended halfway itself. */
  readonly outlivesUs?: boolean;
  /** Takes stdout line by line, for output too long to keep. */
  readonly onStdout?: (line: string) => void;
  /** Hears now and then how many more bytes it has written, where the kernel counts them. */
  readonly onWritten?: (more: number) => void;
}

export interface RunResult {
  readonly status: number;
  readonly stdout: string;
  /** The last lines that it printed, on one line, without secrets. */
  readonly lastOutput: string;
  /** The released name of `lastOutput`, for plugins. */
  readonly said: string;
  /** Tests those lines as they were printed. */
  mentions(pattern: RegExp): boolean;
}

export interface Pipe {
  readonly stdin: Writable;
  readonly stdout: Readable;
  readonly result: Promise<RunResult>;
  stop(): void;
}

export class ToolError extends InstallerError {
  readonly result: RunResult;

  constructor(name: string, result: RunResult) {
    super(
      "step",
      `${name} failed with status ${result.status}${result.lastOutput && `: ${result.lastOutput}`}`,
    );
    this.result = result;
  }
}
