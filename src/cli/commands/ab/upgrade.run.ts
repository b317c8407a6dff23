import { setMarker } from "../../../ab/state/markers.ts";
import { checkRunningIsAb } from "../../../ab/system/running.ts";
import { checkIsRoot, type Session } from "../../../ab/system/session.ts";
import { overlayDiff, reportUpdate, type UpdateReport } from "../../../ab/upgrade/check.ts";
import type { Payload } from "../../../ab/upgrade/payload.ts";
import { reasonToSkip, resolveImage, type UpgradeRequest } from "../../../ab/upgrade/update.ts";
import { InstallerError } from "../../../core/errors.ts";
import type { PackageDiff } from "../../../differ/diff.ts";
import type { UPGRADE_OPTIONS } from "../../catalogue-ab.ts";
import type { Arguments, Invocation } from "../../command.ts";
import { diffLines } from "../../display/diff-text.ts";
import { changeSystem, onSystem } from "./system-access.ts";

type Args = Arguments<typeof UPGRADE_OPTIONS>;

const wantedBy = ({ from, signature, bundle, "plain-http": plainHttp }: Args): UpgradeRequest => ({
  source: from,
  signature,
  bundle,
  plainHttp,
});
const isNamed = ({ from, delta }: Args): boolean => (from ?? delta) !== undefined;
const hasNewer = ({ upgraded }: PackageDiff): boolean => upgraded.length > 0;

export async function upgradeCommand(args: Args, invocation: Invocation): Promise<void> {
  const { output } = invocation;
  if (args.json && !args["check-only"]) {
    throw new InstallerError("usage", "--json goes with --check-only", {
      hint: "--events gives an upgrade's progress",
    });
  }
  if (args.from && args.delta) {
    throw new InstallerError("usage", "give either --from or --delta");
  }
  if (args.cancel || args.unblock) {
    if (args.disk || (args.cancel && args.unblock)) {
      throw new InstallerError("usage", "--cancel and --unblock go neither together nor with --disk");
    }
    checkIsRoot("that");
    checkRunningIsAb();
    setMarker("userStop", args.cancel === true);
    if (args.cancel) {
      return output.result(
        "Upgrades are stopped until upgrade --unblock or a reboot; one that is past its download goes on.",
      );
    }
  }
  if (args["check-only"]) {
    return check(args, invocation);
  }
  await changeSystem(args, invocation, async (session, transact) => {
    const payload = await resolve(session, args);
    const reason = args.force ? undefined : reasonToSkip(session, payload, isNamed(args));
    if (!reason) {
      return transact({ payload });
    }
    const { state, present } = session.system;
    if (state.default === present && hasNewer(await overlayDiff(session))) {
      return transact({ renewsPackages: true });
    }
    output.answerNo();
    return reason;
  });
}

async function check(args: Args, invocation: Invocation): Promise<void> {
  const { output, program } = invocation;
  const [report, summary] = await onSystem(
    args,
    invocation,
    "read",
    async (session): Promise<[UpdateReport, string]> => {
      const payload = await resolve(session, args);
      const reason = reasonToSkip(session, payload, isNamed(args));
      return [
        await reportUpdate(session, reason ? undefined : payload),
        reason ?? `There is an update: ${payload.image} (${payload.digest})`,
      ];
    },
  );
  const { hasUpdate, systemPackageDiff, overlayPackageDiff } = report;
  if (!hasUpdate && !hasNewer(overlayPackageDiff)) {
    output.answerNo();
  }
  if (args.json || (program === "abroot" && process.env.ABROOT_JSON_OUTPUT !== undefined)) {
    return output.json(report);
  }
  const lines = [
    summary,
    ...(hasUpdate && systemPackageDiff.added ? diffLines(systemPackageDiff) : []),
    ...(hasNewer(overlayPackageDiff)
      ? ["Layered packages have updates:", ...diffLines(overlayPackageDiff)]
      : []),
  ];
  for (const line of lines) {
    output.result(line);
  }
}

async function resolve(session: Session, args: Args): Promise<Payload> {
  if (!args.delta) {
    return resolveImage(session, wantedBy(args));
  }
  return (await import("../../../ab/upgrade/delta-payload.ts")).deltaPayload(
    session,
    args.delta,
    wantedBy(args),
  );
}
