import { existsSync, mkdirSync, rmSync } from "node:fs";
import { asInstallerError, InstallerError, type Problem, throwIfAny } from "../../core/errors.ts";
import type { Listener } from "../../core/events.ts";
import { ProgressMeter } from "../../engine/progress.ts";
import type { SourceSettings } from "../../sources/open.ts";
import { Host } from "../../system/exec/host.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { lockMachine, type MachineLock } from "../../system/host/lock.ts";
import { mountsWithin, unmountAll } from "../../system/mount/mounts.ts";
import { mergeLateEdits } from "../etc/late-edits.ts";
import { BOOTED, holdOperationLock } from "../state/markers.ts";
import { openOffline } from "./offline.ts";
import { checkRunningIsAb, openRunning } from "./running.ts";
import { type AbSystem, WORK_FOLDER } from "./system.ts";

export interface SessionOptions {
  /** A disk or an image file with a system that is not running. */
  readonly disk?: string;
  readonly listener: Listener;
  readonly signal: AbortSignal;
  readonly network: SourceSettings;
}

export interface Session {
  readonly host: Host;
  readonly system: AbSystem;
  readonly network: SourceSettings;
  readonly meter: ProgressMeter;
  /** Ends the run as a cancellation does. */
  abort(reason: InstallerError): void;
  /** Hears every event from now on. */
  listen(listener: Listener): void;
}

/** A rehearsal writes nothing, but mounts what a change would. */
export type Access = "read" | "rehearse" | "write";

export function checkIsRoot(what: string): void {
  if (process.geteuid?.() !== 0) {
    throw new InstallerError("machine", `${what} needs root`, { hint: "run it with sudo" });
  }
}

/** Opens the system for `action`. However that ends, what was taken is released. */
export async function withSystem<T>(
  options: SessionOptions,
  access: Access,
  action: (session: Session) => Promise<T>,
): Promise<T> {
  const { disk, network } = options;
  const writes = access === "write";
  const needsLock = access !== "read" || disk !== undefined;
  if (needsLock) {
    checkIsRoot(access === "read" ? "--disk" : "changing the system");
  }
  if (disk === undefined) {
    checkRunningIsAb();
  }
  const listeners = [options.listener];
  const meter = new ProgressMeter((event) => {
    for (const listener of listeners) {
      listener(event);
    }
  });
  const stop = new AbortController();
  const host = new Host(meter.listener, AbortSignal.any([options.signal, stop.signal]));
  const lock = needsLock ? await lockMachine(host) : undefined;
  const umask = process.umask(0o022);
  const run = async (): Promise<T> => {
    const wasKilled = lock !== undefined && (await takeWorkFolder(host));
    if (lock && disk === undefined) {
      holdOperationLock(host);
    }
    const system =
      disk === undefined ? await openRunning(host) : await openOffline(host, disk, { writes, wasKilled });
    if (writes) {
      await mergeLateEdits(host, system.files, system.state.volumes[system.present].label);
    }
    return action({
      host,
      system,
      network,
      meter,
      abort: (reason) => stop.abort(reason),
      listen: (listener) => listeners.push(listener),
    });
  };
  const [outcome] = await Promise.allSettled([run()]);
  const problems = await release(host, lock).finally(() => process.umask(umask));
  if (outcome.status === "fulfilled") {
    throwIfAny(problems);
    return outcome.value;
  }
  throwIfAny(problems.length > 0 ? [...asInstallerError(outcome.reason).problems, ...problems] : []);
  throw outcome.reason;
}

/** For early in a boot, when no device but /var can be counted on. */
export async function settleRunningEtc({
  listener,
  signal,
}: Pick<SessionOptions, "listener" | "signal">): Promise<void> {
  checkIsRoot("changing the system");
  checkRunningIsAb();
  const files = new RootFiles("/");
  const label = files.read(BOOTED)?.trim();
  if (!label) {
    return;
  }
  const host = new Host(listener, signal);
  const lock = await lockMachine(host);
  await host
    .withCleanupScope(async () => {
      await takeWorkFolder(host);
      await mergeLateEdits(host, files, label);
    })
    .finally(lock.unlock);
}

async function release(host: Host, lock: MachineLock | undefined): Promise<Problem[]> {
  try {
    if (lock) {
      host.cleanup.defer("end what the commands left running", lock.endChildren);
    }
    return await host.uninterrupted(() => host.cleanup.unwind());
  } finally {
    lock?.unlock();
  }
}

/** Clears away what a killed run left, and says whether there was one. */
async function takeWorkFolder(host: Host): Promise<boolean> {
  const wasThere = existsSync(WORK_FOLDER);
  const clear = async (): Promise<void> => {
    await unmountAll(host, () => mountsWithin(WORK_FOLDER));
    rmSync(WORK_FOLDER, { recursive: true, force: true });
  };
  await clear();
  mkdirSync(WORK_FOLDER, { mode: 0o700 });
  host.cleanup.defer(`clear ${WORK_FOLDER}`, clear);
  return wasThere;
}
