import { type Problem, throwIfAny } from "../core/errors.ts";
import type { Document } from "./document.ts";

/** A place in a recipe. */
export interface Place {
  /** In the text of the recipe. */
  readonly offset: number;
  /** Such as `setup step 3 (mkpart), parameter 4 (end)`; empty for the recipe itself. */
  readonly label: string;
}

export type Placed<T> = T & { readonly place: Place };

export const MAX_PROBLEMS = 100;

/** A place inside `parent`, whose label is appended to the parent's. */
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

  /** How messages name a place, as in `recipe.json:7: setup step 3 (mkpart)`. */
  where({ offset, label }: Place): string {
    return [this.#document.locate(offset), label].filter((part) => part !== "").join(": ");
  }

  /** Records an error. With one more than `MAX_PROBLEMS`, it throws them all instead. */
  error(place: Place, message: string, hint?: string): void {
    if (this.#errors.length === MAX_PROBLEMS) {
      this.#errors.push({
        category: "recipe",
        offset: Number.POSITIVE_INFINITY,
        message: `stopped after ${MAX_PROBLEMS} errors`,
        hint: undefined,
      });
      this.throwIfAny();
    }
    this.#errors.push({
      category: "recipe",
      offset: place.offset,
      message: `${this.where(place)}: ${message}`,
      hint,
    });
  }

  warn(place: Place, message: string): void {
    this.warnings.push(`${this.where(place)}: ${message}`);
  }

  throwIfAny(): void {
    const inFileOrder = this.#errors.toSorted((a, b) => a.offset - b.offset);
    throwIfAny(inFileOrder.map(({ offset: _, ...problem }) => problem));
  }
}
