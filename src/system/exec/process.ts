// The only module that starts child processes. Other code goes through `Host`.

import { readFileSync } from "node:fs";
import { Socket } from "node:net";
import { constants } from "node:os";
import type { Readable, Writable } from "node:stream";
import { finished } from "node:stream/promises";
import { StringDecoder } from "node:string_decoder";
import { execa } from "execa";
import { codeOf, InstallerError, ignoring } from "../../core/errors.ts";
import { packageOf } from "./tools.ts";

export interface ProcessOptions {
  /** The program's name in messages. */
  readonly name: string;
  readonly env: NodeJS.ProcessEnv;
  readonly seconds: number;
  readonly signal?: AbortSignal;
  /** An open file to pass on as descriptor 3. */
  readonly fd3?: number;
  readonly stdin?: number;
  readonly stdout?: number;
  /** The caller reads stdout as data; otherwise it is reported line by line, like stderr. */
  readonly rawStdout?: boolean;
  readonly onWritten?: (newBytes: number) => void;
  /** An error that this throws stops the program, and `exited` rejects with it. */
  readonly onLine: (line: string, stream: "stdout" | "stderr") => void;
}

export interface RunningProcess {
  readonly stdin: Writable;
  readonly stdout: Readable;
  /** The exit status, 128 + N after signal N. Rejects if it cannot start, is cancelled or runs too long. */
  readonly exited: Promise<number>;
  stop(): void;
}

const MAX_LINE_LENGTH = 64 * 1024;
const KILL_AFTER_MS = 5000;
const DRAIN_MS = 500;
const METER_INTERVAL_MS = 110;

/** Starts a program in a process group of its own, so that stopping it stops its children too. */
export function startProcess(
  [file = "", ...args]: readonly string[],
  options: ProcessOptions,
): RunningProcess {
  options.signal?.throwIfAborted();
  const child = execa(file, args, {
    env: options.env,
    extendEnv: false,
    detached: true,
    buffer: false,
    reject: false,
    // execa's types allow only small descriptor numbers, though it takes any.
    stdio: [
      (options.stdin ?? "pipe") as "pipe",
      (options.stdout ?? "pipe") as "pipe",
      "pipe",
      (options.fd3 ?? "ignore") as "ignore",
    ],
  });
  const textStreams = options.rawStdout ? (["stderr"] as const) : (["stdout", "stderr"] as const);

  let interruption: unknown;
  let running = true;
  let killTimer: NodeJS.Timeout | undefined;
  const signalGroup = (signal: NodeJS.Signals): void => {
    const { pid } = child;
    if (pid !== undefined) {
      ignoring(["ESRCH"], () => process.kill(-pid, signal));
    }
  };
  const stop = (): void => {
    if (!running || killTimer) {
      return;
    }
    signalGroup("SIGTERM");
    killTimer = setTimeout(() => signalGroup("SIGKILL"), KILL_AFTER_MS);
  };
  const interrupt = (reason: unknown): void => {
    interruption ??= reason;
    stop();
  };
  for (const name of textStreams) {
    splitLines(child[name], (line) => {
      try {
        options.onLine(line, name);
      } catch (error) {
        interrupt(error);
      }
    });
  }
  const onAbort = (): void => interrupt(options.signal?.reason);
  options.signal?.addEventListener("abort", onAbort);
  const deadline = setTimeout(
    () => interrupt(new InstallerError("timeout", `${options.name} did not end within ${options.seconds} s`)),
    options.seconds * 1000,
  );

  const meter = options.onWritten && child.pid ? meterWrites(child.pid, options.onWritten) : undefined;

  const waitForExit = async (): Promise<number> => {
    try {
      // execa's promise also waits for the pipes, which a daemon may keep open, so the "exit" event is
      // watched as well. Only the promise reports a failure to start.
      const exitEvent = new Promise<number>((resolve) =>
        child.once("exit", (code, signal) => resolve(statusOf(code, signal))),
      );
      const execaResult = child.then((result) => {
        if (child.pid === undefined) {
          throw startFailure(file, result.cause);
        }
        return statusOf(child.exitCode, child.signalCode);
      });
      const status = await Promise.race([exitEvent, execaResult]);

      if (killTimer) {
        // The program was stopped, and its children may have ignored SIGTERM.
        signalGroup("SIGKILL");
      }
      await drain(textStreams.map((name) => child[name]));
      if (interruption) {
        throw interruption;
      }
      return status;
    } finally {
      running = false;
      clearTimeout(deadline);
      clearInterval(meter);
      clearTimeout(killTimer);
      options.signal?.removeEventListener("abort", onAbort);
    }
  };
  return { stdin: child.stdin, stdout: child.stdout, exited: waitForExit(), stop };
}

/** Polls the kernel's count of the bytes that a process has written, and reports each increase. */
function meterWrites(pid: number, onWritten: (newBytes: number) => void): NodeJS.Timeout {
  let reported = 0;
  return setInterval(() => {
    const counters = ignoring(["ENOENT", "ESRCH", "EACCES"], () => readFileSync(`/proc/${pid}/io`, "utf8"));
    const written = Number(/^wchar: (\d+)/m.exec(counters ?? "")?.[1] ?? 0);
    if (written > reported) {
      onWritten(written - reported);
      reported = written;
    }
  }, METER_INTERVAL_MS);
}

function statusOf(code: number | null, signal: NodeJS.Signals | null): number {
  return code ?? 128 + (signal ? constants.signals[signal] : 0);
}

function startFailure(file: string, cause: unknown): InstallerError {
  if (codeOf(cause) !== "ENOENT") {
    return new InstallerError("step", `could not start ${file}: ${codeOf(cause) ?? "bad arguments"}`, {
      cause,
    });
  }
  const packageName = packageOf(file);
  return new InstallerError("machine", `${file} is not installed`, {
    hint: packageName && `apt-get install ${packageName}`,
  });
}

/**
 * Waits for the rest of a program's output, but only briefly: a daemon that it started may keep the pipes
 * open.
 */
async function drain(streams: readonly Readable[]): Promise<void> {
  const giveUp = new AbortController();
  const timer = setTimeout(() => {
    // Let the event loop poll once more, in case this thread was too busy to read during the wait.
    setImmediate(() => {
      for (const stream of streams) {
        if (stream instanceof Socket) {
          stream.unref();
        }
      }
      giveUp.abort();
    });
  }, DRAIN_MS);
  await Promise.allSettled(streams.map((stream) => finished(stream, { signal: giveUp.signal })));
  clearTimeout(timer);
}

function splitLines(stream: Readable, onLine: (line: string) => void): void {
  const decoder = new StringDecoder("utf8");
  let rest = "";
  stream.on("data", (chunk: Buffer) => {
    const lines = (rest + decoder.write(chunk)).split("\n");
    rest = lines.pop() ?? "";
    if (rest.length > MAX_LINE_LENGTH) {
      lines.push(rest);
      rest = "";
    }
    for (const line of lines) {
      onLine(line);
    }
  });
  stream.on("end", () => {
    if (rest !== "") {
      onLine(rest);
    }
  });
}

/** Runs an interactive program on the installer's own terminal, and returns its exit status. */
export async function runAtTerminal(
  [file = "", ...args]: readonly string[],
  options: Pick<ProcessOptions, "env" | "seconds" | "signal">,
): Promise<number> {
  const result = await execa(file, args, {
    env: options.env,
    extendEnv: false,
    stdio: "inherit",
    reject: false,
    timeout: options.seconds * 1000,
    ...(options.signal && { cancelSignal: options.signal }),
  });
  options.signal?.throwIfAborted();
  if (result.timedOut) {
    throw new InstallerError("timeout", `${file} got no answer within ${options.seconds} s`);
  }
  return result.exitCode ?? 1;
}
