import { createHash } from "node:crypto";
import type { Disk } from "../../layout/model.ts";
import { isLogical } from "../../layout/table.ts";
import type { SetupStep } from "../../recipe/recipe.ts";
import { NOTE_PLACE, type RunNote } from "../../system/run-note.ts";

const REMOVALS = ["rm", "lvremove", "vgremove", "pvremove"];

/** Reads from the disks' notes whether these steps were begun before, and says what to note this time. */
export class Rerun {
  readonly #steps: readonly SetupStep[];
  readonly #notes = new Map<Disk, RunNote>();
  readonly #begun = new Set<Disk>();

  /** Takes the layout as it is before the first step. */
  constructor(
    steps: readonly SetupStep[],
    found: ReadonlyMap<Disk, RunNote | "blank" | undefined>,
    diskOf: (step: SetupStep) => Disk | undefined,
  ) {
    this.#steps = steps;
    // Secrets turn into a placeholder, and disks may have other names after a restart.
    const text = JSON.stringify(steps.map(({ operation, params }) => [operation.name, params]));
    for (const [disk, note] of found) {
      if (!note || !disk.isTarget || !hasRoomForNote(disk)) continue;
      const isErased = steps.some((step) => step.operation.name === "label" && diskOf(step) === disk);
      const digest = createHash("sha256")
        .update(`${isErased ? "" : disk.table?.id}\n${text}`)
        .digest("hex");
      const isOurs = note !== "blank" && note.digest === digest;
      if (isOurs) this.#begun.add(disk);
      this.#notes.set(disk, isOurs ? note : { digest, logicals: countLogicals(disk) });
    }
  }

  /** Whether an earlier run of these steps began, on this disk or on any. */
  wasBegun(disk?: Disk): boolean {
    return disk ? this.#begun.has(disk) : this.#begun.size > 0;
  }

  /** The steps that removed a logical partition in that run. Their numbers now mean the next ones. */
  logicalRemovalsDone(diskOf: (step: SetupStep) => Disk | undefined): SetupStep[] {
    return [...this.#begun].flatMap((disk) => {
      const gone = (this.#notes.get(disk)?.logicals ?? 0) - countLogicals(disk);
      return this.#steps
        .filter((step) => step.operation.name === "rm" && diskOf(step) === disk)
        .filter(({ params }) => disk.table && isLogical(disk.table, { number: Number(params.number) }))
        .slice(0, Math.max(0, gone));
    });
  }

  /** The notes to write, by disk. Takes the layout as it is after the last step. */
  get notes(): Map<string, RunNote> {
    const removes = this.#steps.some(({ operation }) => REMOVALS.includes(operation.name));
    const addsUnmarked = ({ table }: Disk): boolean =>
      table?.type === "msdos" && !table.isNew && table.partitions.some(({ isNew }) => isNew);
    const needed = [...this.#notes].filter(
      ([disk]) => hasRoomForNote(disk) && (removes || addsUnmarked(disk)),
    );
    return new Map(needed.map(([disk, note]) => [disk.id, note]));
  }
}

function hasRoomForNote({ table, content }: Disk): boolean {
  if (content) return false;
  return (
    !table ||
    (table.usable.end > NOTE_PLACE.end && table.partitions.every(({ start }) => start >= NOTE_PLACE.end))
  );
}

function countLogicals({ table }: Disk): number {
  return table?.partitions.filter((entry) => isLogical(table, entry)).length ?? 0;
}
