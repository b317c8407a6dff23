import { type Problem, throwIfAny } from "../core/errors.ts";
import type { Document } from "./document.ts";

/** A place in a recipe. */
export interface Place {
  readonly offset: number;
  /** Such as `setup step 3 (mkpart), parameter 4 (end)`; empty for the recipe itself. */
  readonly label: string;
}

export const MAX_PROBLEMS = 100;

export function within(parent: Place, offset: number, label: string): Place {
  return { offset, label: parent.label === "" ? label : `${parent.label}, ${label}` };
}

/** Collects what is wrong with a recipe, so that it is all reported at once and in the order of the file. */
export class Findings {
  readonly warnings: string[] = [];
  readonly #document: Document;
  readonly #errors: (Problem & { offset: number })[] = [];

  constructor(document: Document) {
    this.#document = document;
  }

  get errorCount(): number {
    return this.#errors.length;
  }

  where({ offset, label }: Place): string {
    return [this.#document.locate(offset), label].filter((part) => part !== "").join(": ");
  }

  error(place: Place, message: string, hint?: string): void {
    const full = this.#errors.length === MAX_PROBLEMS;
    this.#errors.push({
      category: "recipe",
      offset: full ? Number.POSITIVE_INFINITY : place.offset,
      message: full ? `stopped after ${MAX_PROBLEMS} errors` : `${this.where(place)}: ${message}`,
      hint: full ? undefined : hint,
    });
    if (full) {
      this.throwIfAny();
    }
  }

  warn(place: Place, message: string): void {
    this.warnings.push(`${this.where(place)}: ${message}`);
  }

  throwIfAny(): void {
    throwIfAny(
      this.#errors.toSorted((a, b) => a.offset - b.offset).map(({ offset: _, ...problem }) => problem),
    );
  }
}
