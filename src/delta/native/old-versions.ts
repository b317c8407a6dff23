// A changed file compresses best against its own earlier version. This module finds that version in the
// baseline.

import { posix } from "node:path";
import { filesIn, type Piece, type SplitLayer } from "./inventory.ts";
import { sizeOfKey } from "./pieces.ts";

type FilePieces = readonly Piece[];

/** How many old files with the same alias are compared with a new file. */
const MAX_CANDIDATE_FILES = 64;
/** How many old pieces one new piece is compressed against. */
const MAX_REFERENCE_PIECES = 3;

export class OldVersionFinder {
  readonly #filesByAlias = new Map<string, FilePieces[]>();

  /** `layers` are the baseline's, in order. Only pieces that pass `isUsable` are ever returned. */
  constructor(layers: readonly SplitLayer[], isUsable: (key: string) => boolean) {
    for (const file of layers.flatMap(filesIn)) {
      this.#add(file.filter(({ key }) => isUsable(key)));
    }
  }

  /** Maps each changed piece of a new file to the keys of the old pieces to compress it against. */
  referencesFor(file: FilePieces): Map<Piece, string[]> {
    const oldFile = this.#findOldFile(file);
    const newKeys = new Set(file.map(({ key }) => key));
    const oldOffsets = new Map(oldFile.map(({ key, offset }) => [key, offset]));
    const replaced = oldFile.filter(({ key }) => !newKeys.has(key));

    const references = new Map<Piece, string[]>();
    // The old offset minus the new one, at the last piece that both versions have.
    let shift = 0;
    for (const piece of file) {
      const oldOffset = oldOffsets.get(piece.key);
      if (oldOffset !== undefined) {
        shift = oldOffset - piece.offset;
        continue;
      }

      const start = piece.offset + shift;
      const size = sizeOfKey(piece.key);
      // A negative overlap is the gap between the two pieces.
      const overlap = ({ key, offset }: Piece): number =>
        Math.min(offset + sizeOfKey(key), start + size) - Math.max(offset, start);
      const nearby = file.length === 1 ? replaced : replaced.filter((old) => overlap(old) > -size / 2);
      const best = nearby.toSorted((a, b) => overlap(b) - overlap(a)).slice(0, MAX_REFERENCE_PIECES);
      const keysInFileOrder = nearby.filter((old) => best.includes(old)).map(({ key }) => key);
      references.set(piece, keysInFileOrder);
    }
    return references;
  }

  #add(file: FilePieces): void {
    const [first] = file;
    if (!first) {
      return;
    }
    for (const alias of aliasesOf(first.path)) {
      const files = this.#filesByAlias.get(alias);
      if (files) {
        files.push(file);
      } else {
        this.#filesByAlias.set(alias, [file]);
      }
    }
  }

  /**
   * Among the old files with the most exact matching alias, picks the nearest in size. In a tie, the later
   * one wins.
   */
  #findOldFile(file: FilePieces): FilePieces {
    const matches = aliasesOf(file[0]?.path ?? "").map((alias) => this.#filesByAlias.get(alias));
    const candidates = matches.find(Boolean) ?? [];
    const sizeDifference = (other: FilePieces): number => Math.abs(fileSize(other) - fileSize(file));

    let best: FilePieces = [];
    for (const candidate of candidates.slice(-MAX_CANDIDATE_FILES)) {
      if (best.length === 0 || sizeDifference(candidate) <= sizeDifference(best)) {
        best = candidate;
      }
    }
    return best;
  }
}

/**
 * Returns the names under which a file is matched, the most exact first: its path, its path without numbers,
 * and the base names of both. Many paths contain a version, and files move. A prefix keeps the four kinds
 * apart.
 */
function aliasesOf(path: string): string[] {
  const exact = posix.resolve("/", path);
  const withoutNumbers = exact.replace(/\d+/g, "#");
  return [exact, `~${withoutNumbers}`, `=${posix.basename(exact)}`, `*${posix.basename(withoutNumbers)}`];
}

function fileSize(file: FilePieces): number {
  const last = file.at(-1);
  return last ? last.offset + sizeOfKey(last.key) : 0;
}
