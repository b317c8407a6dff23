// Each transaction is logged where ABRoot logs: in /var/log/abroot.log.N of the system that it changes.

import { appendFileSync, rmSync } from "node:fs";
import type { RootFiles } from "../../../system/files/root-files.ts";
import { printable } from "../../display/plain-lines.ts";

const LOGS_KEPT = 20;

/** The logs' names in /var/log, oldest first. */
export function logNames(files: RootFiles): string[] {
  return files
    .list("/var/log")
    .filter((name) => /^abroot\.log\.\d+$/.test(name))
    .sort((a, b) => a.localeCompare(b, "en", { numeric: true }));
}

/** Removes the oldest logs, and returns a function that appends a line to a new one. */
export function startLog(files: RootFiles): (line: string) => void {
  const names = logNames(files);
  const lastNumber = Number(names.at(-1)?.split(".").at(-1) ?? 0);
  const path = files.locate(`/var/log/abroot.log.${lastNumber + 1}`);

  bestEffort(() => files.makeDirectory("/var/log"));
  const oldLogsKept = LOGS_KEPT - 1;
  for (const name of names.slice(0, -oldLogsKept)) {
    bestEffort(() => rmSync(files.locateEntry(`/var/log/${name}`)));
  }

  // The file is opened anew for each line: an open descriptor would keep /var from being unmounted.
  return (line) =>
    bestEffort(() =>
      appendFileSync(path, `${new Date().toISOString()} ${printable(line)}\n`, { mode: 0o640 }),
    );
}

function bestEffort(action: () => void): void {
  try {
    action();
  } catch {
    // A log that cannot be written must not fail the transaction.
  }
}
