// Helpers for the wording of messages: "did you mean" suggestions, and lists of words.

import { distance } from "fastest-levenshtein";

/** The known name that `word` is most likely a misspelling of. */
export function closestName(word: string, known: Iterable<string>): string | undefined {
  const wanted = word.toLowerCase().slice(0, 100);
  let best: string | undefined;
  // Starts at the limit: a name that differs in much more than half of the letters is no misspelling.
  let fewestEdits = Math.max(2, wanted.length / 2) + 1;
  for (const name of known) {
    const edits = distance(wanted, name.toLowerCase());
    if (edits < fewestEdits) {
      best = name;
      fewestEdits = edits;
    }
  }
  return best;
}

/** "a", "a or b", "a, b or c". */
export function listOf(words: readonly string[], conjunction: "and" | "or"): string {
  return words.length < 2
    ? words.join("")
    : `${words.slice(0, -1).join(", ")} ${conjunction} ${words.at(-1)}`;
}
