import { fstatSync, writeFileSync } from "node:fs";
import { Socket } from "node:net";
import { Writable } from "node:stream";
import { version } from "../../../package.json";
import type { Problem } from "../../core/errors.ts";
import { type RunEvent, toInstallEvent } from "../../core/events.ts";
import { checkInherited, descriptorOf, openForWriting } from "./destination.ts";

export const EVENTS_VERSION = 1;
/** Past this many unread bytes, `progress` events are left out. */
const BACKLOG = 16 * 1024;

/** One JSON object a line. A reader that is slow, or gone, never holds up the install. */
export class EventStream {
  readonly isStdout: boolean;
  readonly stream: Writable;
  #hasWritten = false;

  constructor(target: string) {
    const inherited = descriptorOf(target);
    if (inherited !== undefined) {
      checkInherited("--events", inherited);
    }
    const fd = inherited ?? openForWriting("--events", target, "replace");
    this.isStdout = fd === 1;
    this.stream = streamFor(fd).on("error", () => {});
    this.#write({ type: "start", version: EVENTS_VERSION, installer: version, pid: process.pid });
  }

  send(event: RunEvent): void {
    this.#hasWritten ||= event.type === "planned";
    const shown = toInstallEvent(event);
    const isSpare = shown?.type === "progress" && shown.percent < 100 && this.stream.writableLength > BACKLOG;
    if (shown && !isSpare) {
      this.#write(shown);
    }
  }

  end(exitCode: number, problems: readonly Problem[], disksTouched = this.#hasWritten): void {
    const [first] = problems;
    this.#write({
      type: "end",
      ok: !first,
      exitCode,
      disksTouched,
      error: first ? { ...first, problems } : null,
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
