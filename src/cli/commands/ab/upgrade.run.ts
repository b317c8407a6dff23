import { type UpgradeOutcome, type UpgradeSteps, upgradeUnattended } from "../../../ab/auto/unattended.ts";
import { type History, updateHistory } from "../../../ab/state/history.ts";
import { hasMarker, setMarker } from "../../../ab/state/markers.ts";
import { checkRunningIsAb } from "../../../ab/system/running.ts";
import { checkIsRoot, onRunningSystem, type Session } from "../../../ab/system/session.ts";
import { layeredPackageDiff, reportUpdate } from "../../../ab/upgrade/check.ts";
import { downloadOnly, resolveOrDownloaded } from "../../../ab/upgrade/download.ts";
import type { Payload } from "../../../ab/upgrade/payload.ts";
import { reasonToSkip, type UpgradeRequest } from "../../../ab/upgrade/update.ts";
import { ignoring, messageOf } from "../../../core/errors.ts";
import type { PackageDiff } from "../../../differ/diff.ts";
import { reboot } from "../../../system/host/power.ts";
import type { Invocation } from "../../command.ts";
import { diffLines } from "../../display/diff-text.ts";
import type { FetchArguments, TransactionArguments } from "./options.ts";
import { changeSystem, type Transact, withSession } from "./system-access.ts";

interface UpgradeArguments extends TransactionArguments, FetchArguments {
  readonly json: boolean | undefined;
  readonly force: boolean | undefined;
  readonly from: string | undefined;
  readonly delta: string | undefined;
  readonly "download-only": boolean | undefined;
  readonly reboot: boolean | undefined;
  readonly auto: boolean | undefined;
}

/** Whether the command line names the image. A delta says nothing of which image it makes, so it does not count. */
const namesImage = ({ from }: UpgradeArguments): boolean => from !== undefined;
const hasUpgrades = ({ upgraded }: PackageDiff): boolean => upgraded.length > 0;

export function setUpgradesBlocked(isBlocked: boolean): void {
  checkIsRoot("blocking or unblocking upgrades");
  checkRunningIsAb();
  setMarker("userStop", isBlocked);
}

export async function runUpgrade(args: UpgradeArguments, invocation: Invocation): Promise<void> {
  const { output, signal } = invocation;
  const dryRun = args["dry-run"];
  let reboots = false;
  await changeSystem(args, invocation, async (session, transact) => {
    const steps: UpgradeSteps = {
      resolve: () => resolvePayload(session, args),
      download: (payload) => download(session, payload, dryRun),
      install: (payload) => transact({ payload, readsWholeRoot: args.force }),
    };
    const upgrade = (): Promise<UpgradeOutcome> =>
      args.auto ? upgradeUnattended(session, steps, dryRun) : upgradeAsAsked(session, args, steps, transact);
    const outcome = await (dryRun ? upgrade() : recordingOutcome(session, upgrade));
    if (!outcome.hasWorked) {
      output.markNothingToDo();
    }
    reboots = outcome.reboots === true && !dryRun;
    return outcome.line;
  });
  if (reboots) {
    output.result("Rebooting.");
    await onRunningSystem({ listener: output.listener, signal }, reboot);
  }
}

async function upgradeAsAsked(
  session: Session,
  args: UpgradeArguments,
  steps: UpgradeSteps,
  transact: Transact,
): Promise<UpgradeOutcome> {
  const { state, present, isRunning } = session.system;
  const worked = (line: string): UpgradeOutcome => ({
    line,
    hasChecked: true,
    hasWorked: true,
    reboots: args.reboot,
  });
  const payload = await steps.resolve();
  const skipReason = args.force ? undefined : reasonToSkip(session, payload, namesImage(args));
  if (!skipReason) {
    return worked(await (args["download-only"] ? steps.download(payload) : steps.install(payload)));
  }

  // There is no image to take, but the layered packages may have newer versions.
  if (!args["download-only"] && state.default === present && hasUpgrades(await layeredPackageDiff(session))) {
    return worked(await transact({ renewsPackages: true }));
  }
  return { line: skipReason, hasChecked: true, reboots: args.reboot && isRunning && hasMarker("finished") };
}

async function download(session: Session, payload: Payload, dryRun: boolean | undefined): Promise<string> {
  const image = `${payload.image} (${payload.digest})`;
  if (dryRun) {
    return `Would download ${image}`;
  }
  await downloadOnly(session, payload);
  return `Downloaded ${image}, which the next upgrade installs`;
}

/** Notes how the upgrade went, for `status`. A /var that is too full for that must not hide the outcome itself. */
async function recordingOutcome(
  { system: { files } }: Session,
  upgrade: () => Promise<UpgradeOutcome>,
): Promise<UpgradeOutcome> {
  const record = (changes: History): void =>
    ignoring(["ENOSPC", "EDQUOT", "EROFS"], () => updateHistory(files, changes));
  const time = new Date().toISOString();
  try {
    const outcome = await upgrade();
    if (outcome.hasChecked) {
      record({ lastCheck: { time, result: outcome.line }, rollout: outcome.rollout });
    }
    return outcome;
  } catch (error) {
    record({ lastFailure: { time, message: messageOf(error) } });
    throw error;
  }
}

export async function checkForUpdate(args: UpgradeArguments, invocation: Invocation): Promise<void> {
  const { output, program } = invocation;
  const printsJson = args.json || (program === "abroot" && process.env.ABROOT_JSON_OUTPUT !== undefined);
  const { report, summary } = await withSession(args, invocation, "read", async (session) => {
    const payload = await resolvePayload(session, args);
    const skipReason = reasonToSkip(session, payload, namesImage(args));
    const fetch = skipReason || printsJson ? undefined : await payload.describeFetch?.();
    const size = fetch ? `; it fetches ${fetch}` : "";
    return {
      report: await reportUpdate(session, skipReason ? undefined : payload),
      summary: skipReason ?? `There is an update: ${payload.image} (${payload.digest})${size}`,
    };
  });

  const { hasUpdate, systemPackageDiff, overlayPackageDiff } = report;
  if (!hasUpdate && !hasUpgrades(overlayPackageDiff)) {
    output.markNothingToDo();
  }
  if (printsJson) {
    return output.json(report);
  }

  output.result(summary);
  if (hasUpdate && systemPackageDiff.added) {
    output.results(diffLines(systemPackageDiff));
  }
  if (hasUpgrades(overlayPackageDiff)) {
    output.results(["Layered packages have updates:", ...diffLines(overlayPackageDiff)]);
  }
}

async function resolvePayload(session: Session, args: UpgradeArguments): Promise<Payload> {
  const { from: source, delta, signature, bundle, "plain-http": plainHttp } = args;
  const request: UpgradeRequest = { source, signature, bundle, plainHttp };
  if (!delta) {
    return resolveOrDownloaded(session, request);
  }
  const { deltaPayload } = await import("../../../ab/upgrade/delta-payload.ts");
  return deltaPayload(session, delta, request);
}
