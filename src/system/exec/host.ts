import { setMaxListeners } from "node:events";
import { CleanupStack } from "../../core/cleanup.ts";
import { throwIfAny } from "../../core/errors.ts";
import type { Listener } from "../../core/events.ts";
import { Redactor, type Secret } from "../../core/secret.ts";
import { runAtTerminal, startProcess } from "./process.ts";
import { LONG_TIMEOUT, type Pipe, type RunOptions, type RunResult, SHORT_TIMEOUT, ToolError } from "./run.ts";
import { searchPath } from "./tools.ts";

const LINES_IN_ERROR = 6;
const LINE_LENGTH_IN_ERROR = 400;

/** The machine that we run on, for the length of one run: its processes, and what we hold of it. */
export class Host {
  readonly cleanup = new CleanupStack();
  readonly emit: Listener;
  readonly #cancel: AbortSignal;
  readonly #redactor = new Redactor();
  readonly #env: NodeJS.ProcessEnv = { ...process.env, PATH: searchPath(), LVM_SUPPRESS_FD_WARNINGS: "1" };
  #shields = 0;
  #marker: NodeJS.ProcessEnv = {};

  constructor(listener: Listener, signal: AbortSignal = new AbortController().signal) {
    this.emit = listener;
    this.#cancel = signal;
    setMaxListeners(100, signal);
  }

  /** Aborted when the run is cancelled. */
  get signal(): AbortSignal {
    return this.#shields > 0 ? new AbortController().signal : this.#cancel;
  }

  warn(message: string): void {
    this.emit({ type: "warning", message });
  }

  notice(message: string): void {
    this.emit({ type: "notice", message });
  }

  /** Keeps a secret out of all output and out of the environment of child processes. */
  conceal(secret: Secret): void {
    this.concealText(secret.reveal());
    if (secret.variable) {
      delete this.#env[secret.variable];
    }
  }

  concealText(text: string): void {
    this.#redactor.add(text);
  }

  /** Sets a variable for all later child processes. */
  setVariable(name: string, value: string): void {
    this.#env[name] = value;
  }

  /** Gives later child processes a variable by which they, and theirs, can be found. */
  markChildren(name: string, value: string): void {
    this.#marker = { [name]: value };
  }

  mask(text: string): string {
    return this.#redactor.mask(text);
  }

  run(argv: readonly string[], options: RunOptions = {}): Promise<RunResult> {
    const { stdin, result } = this.#start(argv, options, false);
    stdin.end(options.input);
    return result;
  }

  /** Starts a filter, whose stdin and stdout are the caller's to use. */
  pipe(argv: readonly string[], options: RunOptions = {}): Pipe {
    return this.#start(argv, { seconds: LONG_TIMEOUT, ...options }, true);
  }

  runAtTerminal(argv: readonly string[], seconds = SHORT_TIMEOUT): Promise<number> {
    return runAtTerminal(argv, { env: this.#env, seconds, signal: this.signal });
  }

  /** Runs an action that a cancellation must not cut short, such as releasing. */
  async uninterrupted<T>(action: () => Promise<T>): Promise<T> {
    this.#shields++;
    try {
      return await action();
    } finally {
      this.#shields--;
    }
  }

  /** Runs an action, and then releases what it took, but nothing from before it. */
  async withCleanupScope<T>(action: () => Promise<T>): Promise<T> {
    const { depth } = this.cleanup;
    const [outcome] = await Promise.allSettled([action()]);
    const problems = await this.uninterrupted(() => this.cleanup.unwind(depth));
    if (outcome.status === "rejected") {
      throw outcome.reason;
    }
    throwIfAny(problems);
    return outcome.value;
  }

  /** The released name of `withCleanupScope`, for plugins. */
  borrowing<T>(action: () => Promise<T>): Promise<T> {
    return this.withCleanupScope(action);
  }

  #start(argv: readonly string[], options: RunOptions, rawStdout: boolean): Pipe {
    const name = options.name ?? argv[0] ?? "";
    const from = options.fromRecipe ? "recipe" : "tool";
    const stdout: string[] = [];
    const last = { stdout: [] as string[], stderr: [] as string[] };
    this.emit({ type: "command", argv: argv.map((word) => this.mask(word)) });
    const child = startProcess(argv, {
      name,
      // Tools speak English, so that we can read them, and take labels as UTF-8.
      env: {
        ...this.#env,
        ...(from === "tool" && { LC_ALL: "C.UTF-8", LANGUAGE: "" }),
        ...(!options.outlivesUs && this.#marker),
        ...options.env,
      },
      seconds: options.seconds ?? SHORT_TIMEOUT,
      signal: this.signal,
      fd3: options.fd3,
      stdin: options.stdin,
      stdout: options.stdout,
      rawStdout,
      onWritten: options.onWritten,
      onLine: (text, stream) => {
        if (stream === "stdout" && options.onStdout) {
          return options.onStdout(text);
        }
        if (stream === "stdout" && from === "tool") {
          stdout.push(text);
        }
        this.emit({ type: "output", from, line: this.mask(text) });
        if (text.trim() !== "" && last[stream].push(text) > LINES_IN_ERROR) {
          last[stream].shift();
        }
      },
    });
    const result = child.exited.then((status): RunResult => {
      const lines = last.stderr.length > 0 ? last.stderr : last.stdout;
      const lastOutput = lines
        .map((line) => this.mask(line).trim().slice(0, LINE_LENGTH_IN_ERROR))
        .join(" | ");
      const mentions = (pattern: RegExp): boolean => lines.some((line) => pattern.test(line));
      const outcome = { status, stdout: stdout.join("\n"), lastOutput, said: lastOutput, mentions };
      if (status === 0 || options.accept === "all" || options.accept?.includes(status)) {
        return outcome;
      }
      throw new ToolError(name, outcome);
    });
    return { stdin: child.stdin, stdout: child.stdout, result, stop: child.stop };
  }
}
