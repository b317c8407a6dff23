// The kinds of source, and the one place that decides which kind a name on the command line stands for.

import { existsSync, statSync } from "node:fs";
import { basename, dirname } from "node:path";
import { InstallerError, ignoring } from "../core/errors.ts";
import { displaySource, isUrl } from "../net/options.ts";
import { HAS_PREFIX, isExplicitReference, isValidReference } from "../oci/reference.ts";
import { readRaw } from "../system/block/raw.ts";
import { erofsKind } from "./erofs/kind.ts";
import type { SourceKind } from "./kind.ts";
import { ociKind } from "./oci/kind.ts";
import { squashfsKind } from "./squashfs/kind.ts";
import { tarKind } from "./tar/kind.ts";

export const SOURCE_KINDS: readonly SourceKind[] = [squashfsKind, ociKind, tarKind, erofsKind];

/** A file that no kind recognises is opened as this one, which then says what is wrong with it. */
const DEFAULT_FILE_KIND = squashfsKind;
const HEAD_BYTES = 2048;

/** The kind for a recipe's `method`, which validation has checked. */
export function kindForMethod(method: string): SourceKind {
  const kind = SOURCE_KINDS.find((candidate) => candidate.method === method);
  if (!kind) {
    throw new InstallerError("recipe", `there is no method ${JSON.stringify(method)}`);
  }
  return kind;
}

/**
 * The kind of a source that comes without a method. A transport prefix such as `oci:` decides first, then a
 * file's content, then its suffix. A name that is no file's, and does not look like one, is in a registry.
 */
export function kindOf(source: string): SourceKind {
  if (HAS_PREFIX.test(source)) {
    return ociKind;
  }
  const bySuffix = SOURCE_KINDS.find(({ file }) => file?.suffix.test(displaySource(source)));
  const stats = ignoring(["ENOENT", "ENOTDIR", "EACCES", "ENAMETOOLONG", "ELOOP"], () => statSync(source));
  if (stats?.isFile()) {
    const head = ignoring(["EACCES"], () => readRaw(source, 0, HEAD_BYTES));
    const byContent = head && SOURCE_KINDS.find(({ file }) => file?.hasMagic(head));
    return byContent ?? bySuffix ?? DEFAULT_FILE_KIND;
  }
  const looksLikePath = /^\.{0,2}\//.test(source);
  if (isUrl(source) || looksLikePath) {
    return bySuffix ?? DEFAULT_FILE_KIND;
  }
  return bySuffix && !isInRegistry(source, bySuffix) ? bySuffix : ociKind;
}

/** Whether a name with the suffix of `kind` is an image in a registry all the same, as `os:1.tar` is by its tag. */
function isInRegistry(source: string, kind: SourceKind): boolean {
  const isInFolder = source.includes("/") && existsSync(dirname(source));
  const hasTag = basename(source).includes(":");
  const mayBeImage = hasTag || kind.file?.suffixIsAmbiguous === true;
  return mayBeImage && !isInFolder && isExplicitReference(source) && isValidReference(source);
}

/** The file or folder on this machine that a source is read from, unless it is in a registry. */
export function localPathOf(kind: SourceKind, source: string): string | undefined {
  const reference = kind.referenceOf?.(source);
  if (!reference) {
    return source;
  }
  return reference.kind === "registry" ? undefined : reference.path;
}
