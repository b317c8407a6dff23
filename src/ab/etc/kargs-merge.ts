// The three-way merge of the kernel's arguments, as lists with an order and with repeats.

import { nameOfKarg } from "../state/kargs.ts";

type Kargs = readonly string[];

/** What is left of `kargs` after each of `others` has taken one equal argument away. */
function without(kargs: Kargs, others: Kargs): string[] {
  const left = [...others];
  return kargs.filter((karg) => !take(left, karg));
}

/**
 * Applies to `local` what changed from the old image's arguments, `base`, to the new one's. Where the image changes a
 * value that was changed or removed here, the local choice stays.
 */
export function mergeKargs(base: Kargs, local: Kargs, incoming: Kargs): string[] {
  if (base.join("\n") === local.join("\n")) {
    return [...incoming];
  }
  const dropped = without(base, incoming);
  const addedHere = without(local, base);
  const merged = [...local];
  const unmatched = [...base];
  // A new argument goes after its neighbour in the image's list, so those that were appended here still come last.
  let position = 0;

  for (const karg of incoming) {
    const replaced = dropped.find((old) => nameOfKarg(old) === nameOfKarg(karg));
    const isOld = take(unmatched, karg);
    if (isOld || take(addedHere, karg)) {
      position = merged.indexOf(karg, position) + 1 || position;
    } else if (replaced === undefined) {
      merged.splice(position++, 0, karg);
    } else {
      take(dropped, replaced);
      const index = merged.indexOf(replaced);
      if (index !== -1) {
        merged[index] = karg;
        position = index + 1;
      }
    }
  }
  return without(merged, dropped);
}

/** Removes one `karg` from the list, and returns whether there was one. */
function take(kargs: string[], karg: string): boolean {
  const index = kargs.indexOf(karg);
  return index !== -1 && kargs.splice(index, 1).length > 0;
}
