import { appendFileSync, rmSync } from "node:fs";
import { type Session, withSystem } from "../../../ab/system/session.ts";
import { recordBootOutcome } from "../../../ab/transaction/rollback.ts";
import { type Change, runTransaction } from "../../../ab/transaction/transaction.ts";
import { messageOf } from "../../../core/errors.ts";
import { formatBytes } from "../../../core/sizes.ts";
import type { RootFiles } from "../../../system/files/root-files.ts";
import type { Invocation } from "../../command.ts";
import { plainLine, printable } from "../../display/plain-lines.ts";
import { displaying } from "../../display/run-display.ts";

const LOGS_KEPT = 20;

interface Place {
  readonly disk?: string;
  readonly "dry-run"?: boolean;
}

export function onSystem<T>(
  { disk }: Place,
  { output, settings, signal }: Invocation,
  access: "read" | "write",
  action: (session: Session) => Promise<T>,
): Promise<T> {
  return withSystem({ disk, listener: output.listener, signal, network: settings }, access, action);
}

/** Runs a command that may build the other root. `decide` gives the line for the result, as `transact` does. */
export async function changeSystem(
  { disk, "dry-run": dryRun }: Place,
  invocation: Invocation,
  decide: (session: Session, transact: (change: Change) => Promise<string>) => Promise<string>,
): Promise<void> {
  const { output, settings, signal } = invocation;
  const carryOut = async (session: Session, change: Change): Promise<string> => {
    const log = dryRun ? undefined : openLog(session.system.files);
    session.listen((event) => log?.(plainLine(event)?.text));
    const { root, record, downloadBytes } = await runTransaction(session, { ...change, dryRun }).catch(
      (error: unknown) => {
        log?.(`failed: ${messageOf(error)}`);
        throw error;
      },
    );
    const what = `${record.image} (${record.digest || "no digest"})`;
    if (dryRun) {
      return `Would put ${what} into ${root}${downloadBytes > 0 ? `, adding ${formatBytes(downloadBytes)} to the storage` : ""}`;
    }
    return `Put ${what} into ${root}, which starts with the next boot`;
  };
  const line = await displaying(invocation, (listener) =>
    withSystem(
      { disk, listener, signal, network: settings },
      dryRun ? "rehearse" : "write",
      async (session) => {
        if (!dryRun) {
          await recordBootOutcome(session);
        }
        return decide(session, (change) => carryOut(session, change));
      },
    ),
  );
  output.result(line);
}

/** ABRoot's logs in /var/log, oldest first. */
export function logNames(files: RootFiles): string[] {
  return files
    .list("/var/log")
    .filter((name) => /^abroot\.log\.\d+$/.test(name))
    .sort((a, b) => a.localeCompare(b, "en", { numeric: true }));
}

/** By its name for each line, since an open file would keep /var from being unmounted. A log is never worth a failure. */
function openLog(files: RootFiles): (line: string | undefined) => void {
  const names = logNames(files);
  const path = files.locate(`/var/log/abroot.log.${Number(names.at(-1)?.split(".").at(-1) ?? 0) + 1}`);
  const attempt = (action: () => void): void => {
    try {
      action();
    } catch {}
  };
  attempt(() => files.makeDirectory("/var/log"));
  for (const name of names.slice(0, 1 - LOGS_KEPT)) {
    attempt(() => rmSync(files.locateEntry(`/var/log/${name}`)));
  }
  return (line) => {
    if (line !== undefined) {
      attempt(() =>
        appendFileSync(path, `${new Date().toISOString()} ${printable(line)}\n`, { mode: 0o640 }),
      );
    }
  };
}
