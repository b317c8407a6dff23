import { cpus, totalmem } from "node:os";
import { gpu } from "systeminformation/linux/gpu";
import { MiB } from "../../core/sizes.ts";
import { hasAgreed, pendingChanges, readApplied, readLists } from "../packages/lists.ts";
import { LAYERING } from "../state/config.ts";
import { type AbImage, type BootState, readAbImage } from "../state/state.ts";
import { type AbSystem, futureSlotOf, kargsOf, labelOf } from "./system.ts";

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
  /** The merge conflicts in the default root's /etc. */
  readonly conflicts: readonly string[];
  /** By label; null for a root that holds no complete system. */
  readonly roots: Readonly<Record<string, AbImage | null>>;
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
    conflicts: roots[slot]?.conflicts ?? [],
    roots: { [labelOf(system, "a")]: imageOf(roots.a), [labelOf(system, "b")]: imageOf(roots.b) },
  };
}
