import { fstatSync, writeFileSync } from "node:fs";
import { Socket } from "node:net";
import { Writable } from "node:stream";
import { version } from "../../../package.json";
import type { Problem } from "../../core/errors.ts";
import { type RunEvent, toInstallEvent } from "../../core/events.ts";
import { checkInherited, descriptorOf, openForWriting } from "./destination.ts";

export const EVENTS_VERSION = 1;
/** Past this many unread bytes, `progress` events are left out. */
const MAX_BACKLOG_BYTES = 16 * 1024;

/** Writes the --events stream, one JSON object a line. A reader that is slow, or gone, never holds up the install. */
export class EventStream {
  readonly isStdout: boolean;
  readonly stream: Writable;
  /** Nothing is written to a disk before the plan is accepted. */
  #mayHaveTouchedDisks = false;

  constructor(target: string) {
    const inheritedFd = descriptorOf(target);
    if (inheritedFd !== undefined) {
      checkInherited("--events", inheritedFd);
    }
    const fd = inheritedFd ?? openForWriting("--events", target, "replace");
    this.isStdout = fd === 1;
    this.stream = streamFor(fd).on("error", () => {});
    this.#write({ type: "start", version: EVENTS_VERSION, installer: version, pid: process.pid });
  }

  send(event: RunEvent): void {
    this.#mayHaveTouchedDisks ||= event.type === "planned";
    const publicEvent = toInstallEvent(event);
    if (!publicEvent) {
      return;
    }
    const isDroppable = publicEvent.type === "progress" && publicEvent.percent < 100;
    if (isDroppable && this.stream.writableLength > MAX_BACKLOG_BYTES) {
      return;
    }
    this.#write(publicEvent);
  }

  end(exitCode: number, problems: readonly Problem[], disksTouched = this.#mayHaveTouchedDisks): void {
    const [firstProblem] = problems;
    this.#write({
      type: "end",
      ok: !firstProblem,
      exitCode,
      disksTouched,
      error: firstProblem ? { ...firstProblem, problems } : null,
    });
  }

  #write(event: object): void {
    if (this.stream.writable) {
      this.stream.write(`${JSON.stringify(event)}\n`);
    }
  }
}

function streamFor(fd: number): Writable {
  if (fd === 1 || fd === 2) {
    return fd === 1 ? process.stdout : process.stderr;
  }
  const stats = fstatSync(fd);
  // A Socket queues what the reader has not taken yet, where a plain write would block.
  if (stats.isFIFO() || stats.isSocket()) {
    return new Socket({ fd, readable: false, writable: true });
  }
  return new Writable({
    write(chunk: Buffer, _, done) {
      try {
        writeFileSync(fd, chunk);
        done();
      } catch (error) {
        done(error as Error);
      }
    },
  });
}
