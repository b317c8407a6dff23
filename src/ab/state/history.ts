// What the last upgrades found, for `status`, and the image that `upgrade --download-only` has left waiting.

import { ignoring } from "../../core/errors.ts";
import { isObject, parseJsonObject } from "../../core/json.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { STATE } from "./paths.ts";

const HISTORY = `${STATE}/upgrades.json`;
const VERSION = 1;

/** The keys of this type are a stored format. Times are only shown, and decide nothing. */
export interface History {
  /** `result` is the line that the command printed. */
  readonly lastCheck?: { readonly time: string; readonly result: string };
  readonly lastFailure?: { readonly time: string; readonly message: string };
  /** `policy` stands for the settings under which it was fetched and verified. */
  readonly downloaded?: { readonly digest: string; readonly image: string; readonly policy: string };
  /** An image whose gradual roll-out reaches this machine at the time `due`. */
  readonly rollout?: { readonly digest: string; readonly image: string; readonly due: string };
}

const FIELDS: Readonly<Record<keyof History, readonly string[]>> = {
  lastCheck: ["time", "result"],
  lastFailure: ["time", "message"],
  downloaded: ["digest", "image", "policy"],
  rollout: ["digest", "image", "due"],
};

/** What is damaged, or of a later version, counts as absent. */
export function readHistory(system: RootFiles): History {
  const stored = parseJsonObject(ignoring(["EACCES"], () => system.read(HISTORY)) ?? "");
  const members = Object.entries(FIELDS).flatMap(([name, fields]) => {
    const member = stored[name];
    return isObject(member) && fields.every((field) => typeof member[field] === "string")
      ? [[name, member]]
      : [];
  });
  return stored.version === VERSION ? Object.fromEntries(members) : {};
}

export function updateHistory(system: RootFiles, changes: History): void {
  system.write(HISTORY, `${JSON.stringify({ version: VERSION, ...readHistory(system), ...changes })}\n`);
}
