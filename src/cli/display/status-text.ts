import type { AbrootStatus, BootStatus } from "../../ab/system/status.ts";
import { shortDigest } from "./plain-lines.ts";
import { table } from "./table.ts";

type Status = AbrootStatus & BootStatus;

/** The status of an A/B system, for people. */
export function statusLines(status: Status, isRunning: boolean): string[] {
  const lines: string[] = [];
  const { fallback } = status;
  if (fallback) {
    lines.push(
      `${fallback.root} did not reach a healthy boot with ${fallback.digest}, so the system fell back to ${status.default}.`,
      "",
    );
  }
  for (const [label, root] of Object.entries(status.roots)) {
    const details = root
      ? [root.image, root.digest, root.timestamp && `installed ${root.timestamp}`]
      : ["not in the boot menu"];
    lines.push(
      rootTitle(label, status, isRunning),
      ...details.filter(Boolean).map((detail) => `  ${detail}`),
    );
  }
  return [...lines, "", ...factsTable(status)];
}

function rootTitle(label: string, status: Status, isRunning: boolean): string {
  const presentRole = isRunning ? "running" : "present";
  const notes = [label === status.present ? presentRole : "future"];
  if (label === status.default) {
    notes.push("boots next ✓");
    if (status.trial) {
      notes.push("on trial");
    }
  }
  return `${label}: ${notes.join(", ")}`;
}

function factsTable(status: Status): string[] {
  const facts = {
    "Kernel arguments": [status.kargs],
    "Added packages": status.pkgsAdd,
    "Removed packages": status.pkgsRm,
    "Pending packages": status.pkgsUnstg ?? [],
    "Conflicts in /etc": status.conflicts,
    "Rejected images": status.rejected.map(shortDigest),
    Machine: [status.cpu, status.memory, ...(status.gpu ?? [])],
  };
  const rows = Object.entries(facts)
    .filter(([, values]) => values.some(Boolean))
    .map(([name, values]) => [`${name}:`, values.join(", ")]);
  return table(rows);
}
