import { createHash } from "node:crypto";
import { InstallerError } from "../../core/errors.ts";
import type { Disk } from "../../disk-model/model.ts";
import { isLogical } from "../../disk-model/table.ts";
import { ofKind } from "../../operations/effects.ts";
import type { SetupStep } from "../../recipe/recipe.ts";
import { NOTE_EXTENT, type RunNote } from "../../system/block/run-note.ts";
import type { PlanProblems } from "../plan/problems.ts";
import type { ResolvedStep } from "./resolved-step.ts";
import { isErasedBy } from "./resolved-step.ts";

interface LogicalRemoval {
  readonly step: SetupStep;
  readonly disk: Disk;
}

/** Reads from the disks' notes whether these steps were begun before, and says what to note this time. */
export class Rerun {
  readonly #steps: readonly ResolvedStep[];
  readonly #notes = new Map<Disk, RunNote>();
  readonly #begun = new Set<Disk>();
  /** Disks on which an unfinished run of other steps removed a logical partition. */
  readonly #shifted = new Set<Disk>();
  readonly #logicalRemovals: LogicalRemoval[];

  /** Takes the layout as it is before the first step. */
  constructor(steps: readonly ResolvedStep[], found: ReadonlyMap<Disk, RunNote | "blank" | undefined>) {
    this.#steps = steps;
    this.#logicalRemovals = steps.flatMap(logicalRemovalsIn);
    // Secrets turn into a placeholder, and disks may have other names after a restart.
    const text = JSON.stringify(steps.map(({ step }) => [step.operation.name, step.params]));
    for (const [disk, note] of found) {
      if (!note || !disk.isTarget || !hasRoomForNote(disk)) {
        continue;
      }
      const isErased = isErasedBy(steps, disk);
      const digest = createHash("sha256")
        .update(`${isErased ? "" : disk.table?.id}\n${text}`)
        .digest("hex");
      const isOurs = note !== "blank" && note.digest === digest;
      if (isOurs) {
        this.#begun.add(disk);
      } else if (note !== "blank" && note.logicals > countLogicals(disk)) {
        this.#shifted.add(disk);
      }
      this.#notes.set(disk, isOurs ? note : { digest, logicals: countLogicals(disk) });
    }
  }

  /** Whether an earlier run of these steps began, on this disk or on any. */
  wasBegun(disk?: Disk): boolean {
    return disk ? this.#begun.has(disk) : this.#begun.size > 0;
  }

  /** The steps that removed a logical partition in that run. Their numbers now mean the next ones. */
  get logicalRemovalsDone(): SetupStep[] {
    return [...this.#begun].flatMap((disk) => {
      const gone = (this.#notes.get(disk)?.logicals ?? 0) - countLogicals(disk);
      const removals = this.#logicalRemovals.filter((removal) => removal.disk === disk);
      return removals.slice(0, Math.max(0, gone)).map(({ step }) => step);
    });
  }

  /** Says where the removal of a logical partition could take the wrong one, now or in a second run. */
  checkLogicalRemovals(problems: PlanProblems): void {
    const { notes } = this;
    for (const { step, disk } of this.#logicalRemovals) {
      if (this.#shifted.has(disk)) {
        const message = `an unfinished run of other steps removed a logical partition of ${disk.id}, so this number may now mean the next one`;
        problems.refuse(
          step.where,
          new InstallerError("machine", message, { hint: "see installer disks, and leave this step out" }),
        );
      } else if (!notes.has(disk.id)) {
        problems.warn(
          step.where,
          `${disk.id} has no room for a note of this run, so a second run would remove the next logical partition`,
        );
      }
    }
  }

  /** The notes to write, by disk. Takes the layout as it is after the last step. */
  get notes(): Map<string, RunNote> {
    const removes = this.#steps.some(({ effects }) => effects.removes.length > 0);
    const addsUnmarked = ({ table }: Disk): boolean =>
      table?.type === "msdos" && !table.isNew && table.partitions.some(({ isNew }) => isNew);
    const needed = [...this.#notes].filter(
      ([disk]) => hasRoomForNote(disk) && (removes || addsUnmarked(disk)),
    );
    return new Map(needed.map(([disk, note]) => [disk.id, note]));
  }
}

function hasRoomForNote({ table, content }: Disk): boolean {
  if (content) {
    return false;
  }
  return (
    !table ||
    (table.usable.end > NOTE_EXTENT.end && table.partitions.every(({ start }) => start >= NOTE_EXTENT.end))
  );
}

function countLogicals({ table }: Disk): number {
  return table?.partitions.filter((entry) => isLogical(table, entry)).length ?? 0;
}

/** One entry for each logical partition that the step removes. */
function logicalRemovalsIn({ step, effects, disk }: ResolvedStep): LogicalRemoval[] {
  const table = disk?.table;
  if (!disk || !table) {
    return [];
  }
  return ofKind(effects.removes, "partition")
    .filter((partition) => isLogical(table, partition))
    .map(() => ({ step, disk }));
}
