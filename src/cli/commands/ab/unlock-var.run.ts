import { existsSync } from "node:fs";
import { readConfig } from "../../../ab/state/config.ts";
import { INIT } from "../../../ab/state/paths.ts";
import { checkRunningIsAb } from "../../../ab/system/running.ts";
import { checkIsRoot, settleRunningEtc } from "../../../ab/system/session.ts";
import { recordBootOutcome } from "../../../ab/transaction/rollback.ts";
import { InstallerError } from "../../../core/errors.ts";
import { LUKS } from "../../../disk-model/model.ts";
import { readSignature } from "../../../system/block/signature.ts";
import { Host } from "../../../system/exec/host.ts";
import { LONG_TIMEOUT } from "../../../system/exec/run.ts";
import { RootFiles } from "../../../system/files/root-files.ts";
import type { UNLOCK_OPTIONS } from "../../catalogue-ab.ts";
import type { Arguments, Invocation } from "../../command.ts";
import { onSystem } from "./system-access.ts";

// What boot scripts call. The work of ABRoot's two is the init script's, so that booting needs no Node.

export async function settleCommand(
  args: { disk?: string; "etc-only"?: boolean },
  invocation: Invocation,
): Promise<void> {
  const { output, signal } = invocation;
  if (args["etc-only"] && !args.disk) {
    return settleRunningEtc({ listener: output.listener, signal });
  }
  await onSystem(args, invocation, "write", async (session) =>
    args["etc-only"] ? undefined : recordBootOutcome(session),
  );
}

export async function mountSysCommand(dryRun: boolean, invocation: Invocation): Promise<void> {
  checkIsRoot("mounting");
  checkRunningIsAb();
  if (dryRun) {
    return invocation.output.result("Would mount /var, and the overlay on /etc");
  }
  const status = await runInit(["mount"], invocation);
  if (status === 0) {
    return;
  }
  invocation.output.abrootFailure = status;
  throw new InstallerError("step", `${status === 5 ? "/var" : "/etc"} could not be mounted`);
}

export async function unlockVarCommand(
  args: Arguments<typeof UNLOCK_OPTIONS>,
  invocation: Invocation,
): Promise<void> {
  const { output, signal } = invocation;
  output.abrootFailure = 2;
  checkIsRoot("opening /var");
  output.abrootFailure = 1;
  checkRunningIsAb();
  const { PartCryptVar, partLabelVar } = readConfig(new RootFiles("/"));
  const device = args["var-disk"] ?? PartCryptVar;
  if (!device && !existsSync(`/dev/disk/by-label/${partLabelVar}`)) {
    output.abrootFailure = 3;
    throw new InstallerError("recipe", "no encrypted volume is configured", { hint: "give --var-disk" });
  }
  if (!device || (await readSignature(new Host(output.listener, signal), device))?.type !== LUKS) {
    output.answerNo();
    return output.result("/var is not encrypted.");
  }
  if (args["check-encrypted"] || args["dry-run"]) {
    return output.result(`/var is encrypted, on ${device}`);
  }
  if ((await runInit(["unlock", device], invocation)) !== 0) {
    throw new InstallerError("step", `${device} could not be opened`);
  }
}

function runInit(args: readonly string[], { output, signal }: Invocation): Promise<number> {
  if (!existsSync(INIT)) {
    throw new InstallerError("machine", `this root has no ${INIT}`, { hint: "an upgrade adds it" });
  }
  return new Host(output.listener, signal).runAtTerminal([INIT, ...args], LONG_TIMEOUT);
}
