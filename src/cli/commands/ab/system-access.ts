// Opens the A/B system for a command: the running one, or the one on --disk.

import { readConfigFiles } from "../../../ab/state/config.ts";
import { type Session, withSystem } from "../../../ab/system/session.ts";
import type { Access } from "../../../ab/system/system.ts";
import { recordBootOutcome } from "../../../ab/transaction/rollback.ts";
import { type Change, runTransaction } from "../../../ab/transaction/transaction.ts";
import { InstallerError, messageOf } from "../../../core/errors.ts";
import { formatBytes } from "../../../core/sizes.ts";
import type { Invocation } from "../../command.ts";
import { plainLine } from "../../display/plain-lines.ts";
import { withProgressDisplay } from "../../display/run-display.ts";
import { limitMemory } from "../../memory.ts";
import type { TransactionArguments } from "./options.ts";
import { startLog } from "./transaction-log.ts";

/** Builds the other root with a change, and returns the line that reports it. */
export type Transact = (change: Change) => Promise<string>;

/** For a command that builds no root, and so shows no progress. */
export function withSession<T>(
  { disk, "boot-keys": keyFolder }: { readonly disk: string | undefined; readonly "boot-keys"?: string },
  { output, settings, signal }: Invocation,
  access: Access,
  action: (session: Session) => Promise<T>,
): Promise<T> {
  return withSystem(
    { disk, listener: output.listener, signal, network: settings, keyFolder },
    access,
    action,
  );
}

/**
 * For a command that may build the other root. `action` returns the line to print:
 * that of `transact`, or its own if no root needs building.
 */
export async function changeSystem(
  { disk, "dry-run": dryRun, "boot-keys": keyFolder }: TransactionArguments,
  invocation: Invocation,
  action: (session: Session, transact: Transact) => Promise<string>,
): Promise<void> {
  const { output, settings, signal } = invocation;
  const access = dryRun ? "rehearse" : "write";
  limitMemory();
  const line = await withProgressDisplay(invocation, (listener) =>
    withSystem({ disk, listener, signal, network: settings, keyFolder }, access, async (session) => {
      if (!dryRun) {
        await recordBootOutcome(session);
      }
      warnOfConfig(session);
      return action(session, (change) => runLoggedTransaction(session, change, dryRun));
    }),
  );
  output.result(line);
}

/** An error in the files is left to whatever reads them, which also records it as an upgrade's failure. */
function warnOfConfig({ host, system }: Session): void {
  try {
    for (const warning of readConfigFiles(system.files).warnings) {
      host.warn(warning);
    }
  } catch (error) {
    if (!(error instanceof InstallerError)) {
      throw error;
    }
  }
}

async function runLoggedTransaction(
  session: Session,
  change: Change,
  dryRun: boolean | undefined,
): Promise<string> {
  const log = dryRun ? undefined : startLog(session.system.files);
  session.run.listen((event) => {
    const line = plainLine(event);
    if (line) {
      log?.(line.text);
    }
  });
  const { root, record, downloadBytes } = await runTransaction(session, { ...change, dryRun }).catch(
    (error: unknown) => {
      log?.(`failed: ${messageOf(error)}`);
      throw error;
    },
  );

  const image = `${record.image} (${record.digest || "no digest"})`;
  if (dryRun) {
    const growth = downloadBytes > 0 ? `, adding ${formatBytes(downloadBytes)} to the storage` : "";
    const fetch = await change.payload?.describeFetch?.();
    if (fetch) {
      session.host.notice(`Would fetch ${fetch}`);
    }
    return `Would put ${image} into ${root}${growth}`;
  }
  return `Put ${image} into ${root}, which starts with the next boot`;
}
