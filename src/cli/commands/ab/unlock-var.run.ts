import { existsSync } from "node:fs";
import { readConfig } from "../../../ab/state/config.ts";
import { checkRunningIsAb } from "../../../ab/system/running.ts";
import { checkIsRoot } from "../../../ab/system/session.ts";
import { InstallerError } from "../../../core/errors.ts";
import { LUKS } from "../../../disk-model/model.ts";
import { readSignature } from "../../../system/block/signature.ts";
import { Host } from "../../../system/exec/host.ts";
import { RootFiles } from "../../../system/files/root-files.ts";
import type { Invocation } from "../../command.ts";
import { runInitScript } from "./init-script.ts";

/** The exit codes of ABRoot's unlock-var. */
const ABROOT_EXIT = { failed: 1, notRoot: 2, notConfigured: 3 } as const;

export async function runUnlockVar(
  { varDisk, onlyChecks }: { varDisk: string | undefined; onlyChecks: boolean },
  invocation: Invocation,
): Promise<void> {
  const { output, signal } = invocation;
  output.abrootFailureCode = ABROOT_EXIT.notRoot;
  checkIsRoot("opening /var");
  output.abrootFailureCode = ABROOT_EXIT.failed;
  checkRunningIsAb();

  const { PartCryptVar, partLabelVar } = readConfig(new RootFiles("/"));
  const device = varDisk ?? PartCryptVar;
  if (!device && !existsSync(`/dev/disk/by-label/${partLabelVar}`)) {
    output.abrootFailureCode = ABROOT_EXIT.notConfigured;
    throw new InstallerError("recipe", "no encrypted volume is configured", { hint: "give --var-disk" });
  }

  const signature = device ? await readSignature(new Host(output.listener, signal), device) : undefined;
  if (!device || signature?.type !== LUKS) {
    output.markNothingToDo();
    return output.result("/var is not encrypted.");
  }
  if (onlyChecks) {
    return output.result(`/var is encrypted, on ${device}`);
  }

  const status = await runInitScript(["unlock", device], invocation);
  if (status !== 0) {
    throw new InstallerError("step", `${device} could not be opened`);
  }
}
