// The options and results of running a tool. They are kept apart from `Host`, so that validating a recipe
// does not load the code that starts processes.

import type { Readable, Writable } from "node:stream";
import { InstallerError } from "../../core/errors.ts";

/** Deadlines in seconds: for a tool that only touches metadata, and for work that grows with the data. */
export const SHORT_TIMEOUT_SECONDS = 10 * 60;
export const LONG_TIMEOUT_SECONDS = 12 * 60 * 60;

export interface RunOptions {
  /** Written to stdin. Pass secrets this way, never as arguments. */
  readonly input?: string;
  /** Exit statuses besides 0 that are not failures, or `all`. */
  readonly accept?: readonly number[] | "all";
  /** The deadline, after which the program is stopped. */
  readonly seconds?: number;
  readonly env?: NodeJS.ProcessEnv;
  /** The program's name in messages. The default is the first word of the command. */
  readonly name?: string;
  /** The command was written in the recipe: it keeps the user's locale, and its output is shown. */
  readonly fromRecipe?: boolean;
  /** An open file to pass on as descriptor 3. */
  readonly fd3?: number;
  /** Open files to use in place of the pipes for stdin and stdout. */
  readonly stdin?: number;
  readonly stdout?: number;
  /**
   * Exempts the program and its children when a run's leftover processes are killed. For a program that
   * starts a helper which must stay, or that must not be killed halfway.
   */
  readonly outlivesUs?: boolean;
  /** Receives stdout line by line, for output that is too long to keep. If it throws, the run fails with that error. */
  readonly onStdout?: (line: string) => void;
  /** Also receives each line of stderr, of which the result keeps only the last few. */
  readonly onStderr?: (line: string) => void;
  /**
   * Called periodically with the bytes that the program wrote since the last call, if the kernel counts
   * them.
   */
  readonly onWritten?: (newBytes: number) => void;
}

export interface RunResult {
  readonly status: number;
  readonly stdout: string;
  /** The last lines of stderr, or else of stdout, joined into one line and with secrets masked. */
  readonly lastOutput: string;
  /** An alias of `lastOutput`, which existing plugins use. */
  readonly said: string;
  /** Whether one of those last lines matches, before masking and shortening. */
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
    const details = result.lastOutput ? `: ${result.lastOutput}` : "";
    super("step", `${name} failed with status ${result.status}${details}`);
    this.result = result;
  }
}
