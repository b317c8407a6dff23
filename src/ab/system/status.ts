import { cpus, totalmem } from "node:os";
import { gpu } from "systeminformation/linux/gpu";
import { ignoring, messageOf } from "../../core/errors.ts";
import { MiB } from "../../core/sizes.ts";
import { readAutoSettings } from "../auto/settings.ts";
import { describeVersions, readLoaderRecord } from "../loader/record.ts";
import { hasAgreed, pendingChanges, readApplied, readLists } from "../packages/lists.ts";
import { LAYERING } from "../state/config.ts";
import { type History, readHistory } from "../state/history.ts";
import { hasMarker } from "../state/markers.ts";
import { type AbImage, type BootState, readAbImage } from "../state/state.ts";
import { downloadedImageOf } from "../upgrade/download.ts";
import { type AbSystem, conflictsOf, futureSlotOf, kargsOf, labelOf } from "./system.ts";

/** What ABRoot's `status --json` prints, with the same keys in the same order. */
export interface AbrootStatus {
  readonly present: string;
  readonly future: string;
  readonly cpu: string;
  readonly gpu: readonly string[] | null;
  readonly memory: string;
  readonly abimage: AbImage;
  readonly kargs: string;
  readonly pkgsAdd: readonly string[];
  readonly pkgsRm: readonly string[];
  /** The changes to the package lists that this root was not built with. */
  readonly pkgsUnstg: readonly string[] | null;
  readonly pkgMngStatus: number;
  /** Whether layering needs the user's agreement, and has it. */
  readonly pkgMngAg: boolean;
}

export interface BootStatus {
  /** The label of the root that boots next. */
  readonly default: string;
  readonly trial: boolean;
  readonly fallback: (AbImage & { readonly root: string }) | null;
  readonly rejected: BootState["rejected"];
  /** The open conflicts in the default root's /etc. */
  readonly conflicts: readonly string[];
  /** By label; null for a root that holds no complete system. */
  readonly roots: Readonly<Record<string, AbImage | null>>;
}

export interface UpgradeStatus {
  /** The mode of unattended upgrades, or what is wrong with their settings. */
  readonly auto: { readonly mode: string } | { readonly problem: string };
  readonly lastCheck: History["lastCheck"] | null;
  readonly lastFailure: History["lastFailure"] | null;
  /** An image, and what it waits for. `due` is this machine's turn in a roll-out. */
  readonly waiting: {
    readonly for: "reboot" | "upgrade" | "rollout";
    readonly image: string;
    readonly digest: string;
    readonly due?: string;
  } | null;
  /** The versions of the loader that wait for their trial, those that failed one, and the last update's report. */
  readonly bootloader: Readonly<Record<"trial" | "failed" | "result", string | null>>;
}

export async function abrootStatus(system: AbSystem): Promise<AbrootStatus> {
  const { files, config, present } = system;
  const lists = readLists(files);
  const { add, remove } = pendingChanges(readApplied(files), lists);
  const cards = (await gpu().catch(() => []))
    .map(({ vendor, model }) => `${vendor} ${model}`.trim())
    .filter(Boolean);
  return {
    present: labelOf(system, present),
    future: labelOf(system, futureSlotOf(system)),
    cpu: cpus()[0]?.model.trim() ?? "",
    gpu: cards.length > 0 ? cards : null,
    memory: `${Math.round(totalmem() / MiB)} MB`,
    abimage: readAbImage(files),
    kargs: kargsOf(system),
    pkgsAdd: lists.add,
    pkgsRm: lists.remove,
    pkgsUnstg: add.length + remove.length > 0 ? [...add, ...remove] : null,
    pkgMngStatus: config.iPkgMngStatus,
    pkgMngAg: config.iPkgMngStatus === LAYERING.needsAgreement && hasAgreed(files),
  };
}

export function bootStatus(system: AbSystem): BootStatus {
  const { default: slot, trial, fallback, rejected, roots } = system.state;
  const imageOf = (root: AbImage | undefined): AbImage | null =>
    root ? { digest: root.digest, timestamp: root.timestamp, image: root.image } : null;
  return {
    default: labelOf(system, slot),
    trial: trial !== undefined,
    fallback: fallback ? { ...fallback, root: labelOf(system, fallback.root) } : null,
    rejected,
    conflicts: slot === system.present ? conflictsOf(system) : (roots[slot]?.conflicts ?? []),
    roots: { [labelOf(system, "a")]: imageOf(roots.a), [labelOf(system, "b")]: imageOf(roots.b) },
  };
}

export function upgradeStatus(system: AbSystem): UpgradeStatus {
  const { lastCheck = null, lastFailure = null } = readHistory(system.files);
  const { trial, failed = null, result = null } = readLoaderRecord(system.files);
  const bootloader = { trial: trial ? describeVersions(trial.versions) : null, failed, result };
  return { auto: autoStatus(system), lastCheck, lastFailure, waiting: waitingImage(system), bootloader };
}

function autoStatus({ files }: AbSystem): UpgradeStatus["auto"] {
  try {
    return { mode: readAutoSettings(files).mode };
  } catch (error) {
    return { problem: messageOf(error) };
  }
}

function waitingImage(system: AbSystem): UpgradeStatus["waiting"] {
  const { state, present, isRunning, files } = system;
  const next = state.roots[state.default];
  if (next && (isRunning ? state.default !== present && hasMarker("finished") : state.trial)) {
    return { for: "reboot", image: next.image, digest: next.digest };
  }
  const { rollout } = readHistory(files);
  if (rollout) {
    return { for: "rollout", ...rollout };
  }
  const downloaded = ignoring(["EACCES"], () => downloadedImageOf(system));
  return downloaded ? { for: "upgrade", image: downloaded.image, digest: downloaded.documents.digest } : null;
}
