import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { checkIsRoot } from "../../../ab/system/session.ts";
import { type AbrootStatus, abrootStatus, type BootStatus, bootStatus } from "../../../ab/system/status.ts";
import { END_OF_ARCHIVE, encodeFile } from "../../../archive/tar/writer.ts";
import type { RootFiles } from "../../../system/files/root-files.ts";
import type { STATUS_OPTIONS } from "../../catalogue-ab.ts";
import type { Arguments, Invocation } from "../../command.ts";
import { table } from "../../display/table.ts";
import { writeResult } from "../../result-file.ts";
import { logNames, onSystem } from "./system-access.ts";

export async function statusCommand(
  args: Arguments<typeof STATUS_OPTIONS>,
  invocation: Invocation,
): Promise<void> {
  const { output, program } = invocation;
  if (args.dump && !args.json) {
    checkIsRoot("--dump");
  }
  await onSystem(args, invocation, "read", async ({ system }) => {
    if (!system.boot) {
      checkIsRoot("reading the boot menu");
    }
    const [ofAbroot, ofBoot] = [await abrootStatus(system), bootStatus(system)];
    const status = program === "abroot" ? ofAbroot : { ...ofAbroot, ...ofBoot };
    if (args.json) {
      output.json(status);
    } else if (args.dump) {
      output.result(`Wrote ${dump(status, system.files)}`);
    } else {
      for (const line of statusLines({ ...ofAbroot, ...ofBoot }, system.isRunning)) {
        output.result(line);
      }
    }
  });
}

function dump(status: object, files: RootFiles): string {
  const path = `/tmp/abroot-status-${randomUUID()}.tar.gz`;
  const logs = logNames(files).flatMap((name) =>
    encodeFile(`logs/${name}`, readFileSync(files.locate(`/var/log/${name}`))),
  );
  const archive = [
    ...encodeFile("status.json", Buffer.from(JSON.stringify(status))),
    ...logs,
    END_OF_ARCHIVE,
  ];
  writeResult(path, gzipSync(Buffer.concat(archive)), false, 0o600);
  return path;
}

function statusLines(status: AbrootStatus & BootStatus, isRunning: boolean): string[] {
  const { present, roots, fallback, trial, conflicts, rejected } = status;
  const rootLines = Object.entries(roots).flatMap(([label, root]) => {
    const isDefault = label === status.default;
    const notes = [
      label === present ? (isRunning ? "running" : "present") : "future",
      isDefault && "boots next ✓",
      isDefault && trial && "on trial",
    ];
    const details = root
      ? [root.image, root.digest, root.timestamp && `installed ${root.timestamp}`]
      : ["not in the boot menu"];
    return [
      `${label}: ${notes.filter(Boolean).join(", ")}`,
      ...details.filter(Boolean).map((line) => `  ${line}`),
    ];
  });
  const facts = Object.entries({
    "Kernel arguments": [status.kargs],
    "Added packages": status.pkgsAdd,
    "Removed packages": status.pkgsRm,
    "Pending packages": status.pkgsUnstg ?? [],
    "Conflicts in /etc": conflicts,
    "Rejected images": rejected.map((digest) => digest.slice(0, 19)),
    Machine: [status.cpu, status.memory, ...(status.gpu ?? [])],
  });
  return [
    ...(fallback
      ? [
          `${fallback.root} did not reach a healthy boot with ${fallback.digest}, so the system fell back to ${status.default}.`,
          "",
        ]
      : []),
    ...rootLines,
    "",
    ...table(
      facts
        .filter(([, values]) => values.some(Boolean))
        .map(([name, values]) => [`${name}:`, values.join(", ")]),
    ),
  ];
}
