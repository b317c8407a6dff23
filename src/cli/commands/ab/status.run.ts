import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { checkIsRoot } from "../../../ab/system/session.ts";
import { abrootStatus, bootStatus } from "../../../ab/system/status.ts";
import { END_OF_ARCHIVE, encodeFile } from "../../../archive/tar/writer.ts";
import type { RootFiles } from "../../../system/files/root-files.ts";
import type { Invocation } from "../../command.ts";
import { statusLines } from "../../display/status-text.ts";
import { writeResult } from "../../result-file.ts";
import { withSession } from "./system-access.ts";
import { logNames } from "./transaction-log.ts";

interface StatusArguments {
  readonly json: boolean | undefined;
  readonly dump: boolean | undefined;
  readonly disk: string | undefined;
}

export async function runStatus(args: StatusArguments, invocation: Invocation): Promise<void> {
  const { output, program } = invocation;
  if (args.dump && !args.json) {
    checkIsRoot("--dump");
  }

  await withSession(args, invocation, "read", async ({ system }) => {
    if (!system.boot) {
      checkIsRoot("reading the boot menu");
    }
    const abrootFields = await abrootStatus(system);
    const allFields = { ...abrootFields, ...bootStatus(system) };
    const report = program === "abroot" ? abrootFields : allFields;

    if (args.json) {
      output.json(report);
    } else if (args.dump) {
      output.result(`Wrote ${writeDump(report, system.files)}`);
    } else {
      output.results(statusLines(allFields, system.isRunning));
    }
  });
}

/** Writes the report and the transactions' logs to an archive, and returns its path. */
function writeDump(report: object, files: RootFiles): string {
  const path = `/tmp/abroot-status-${randomUUID()}.tar.gz`;
  const logs = logNames(files).flatMap((name) =>
    encodeFile(`logs/${name}`, readFileSync(files.locate(`/var/log/${name}`))),
  );
  const archive = [
    ...encodeFile("status.json", Buffer.from(JSON.stringify(report))),
    ...logs,
    END_OF_ARCHIVE,
  ];
  writeResult(path, gzipSync(Buffer.concat(archive)), false, 0o600);
  return path;
}
