import type { PackageRecord } from "../database.ts";
import { corruptDatabase, paragraphsOf } from "../parsing.ts";

/** Comparing two versions takes many times their length in memory. */
const MAX_FIELD_LENGTH = 512;
const INSTALLED = ["installed", "triggers-pending", "triggers-awaited"];
const REMOVED = ["config-files", "not-installed"];

/** The stanzas of dpkg's database. One without a status, as in distroless images, counts as installed. */
export function* parseDpkgStatus(path: string, content: Buffer): Generator<PackageRecord> {
  for (const stanza of paragraphsOf(path, content)) {
    const name = fieldOf(path, stanza, /^Package:(.*)$/im);
    if (name) {
      yield {
        name,
        architecture: fieldOf(path, stanza, /^Architecture:(.*)$/im) ?? "",
        version: fieldOf(path, stanza, /^Version:(.*)$/im) ?? "",
        state: stateOf(fieldOf(path, stanza, /^Status:(.*)$/im) ?? "installed"),
      };
    }
  }
}

function fieldOf(path: string, stanza: string, pattern: RegExp): string | undefined {
  const value = pattern.exec(stanza)?.[1]?.trim();
  if (value && value.length > MAX_FIELD_LENGTH) {
    throw corruptDatabase(
      path,
      `a name, version, architecture or status is longer than ${MAX_FIELD_LENGTH} characters`,
    );
  }
  // A copy, since a substring keeps its whole stanza in memory.
  return value && Buffer.from(value).toString();
}

/** The last word of a status tells, as in `deinstall ok config-files`. */
function stateOf(status: string): PackageRecord["state"] {
  const word = status.slice(Math.max(status.lastIndexOf(" "), status.lastIndexOf("\t")) + 1);
  if (INSTALLED.includes(word)) {
    return "installed";
  }
  return REMOVED.includes(word) ? "removed" : "partial";
}
