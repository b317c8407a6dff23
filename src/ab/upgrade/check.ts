import { messageOf } from "../../core/errors.ts";
import { withDeadline } from "../../core/wait.ts";
import { DifferClient } from "../../differ/client.ts";
import { diffPackages, type PackageDiff } from "../../differ/diff.ts";
import type { Package } from "../../distro/packages/database.ts";
import { databaseOf } from "../../distro/packages/registry.ts";

import { packageApi } from "../packages/api.ts";
import { bareName, listsInForce } from "../packages/lists.ts";
import type { Session } from "../system/session.ts";
import type { Payload } from "./payload.ts";

/** ABRoot's answer to `upgrade --check-only`. */
export interface UpdateReport {
  /** Of the image alone. */
  readonly hasUpdate: boolean;
  readonly newDigest: string;
  readonly overlayPackageDiff: PackageDiff;
  /** Its lists are null where they could not be learnt. */
  readonly systemPackageDiff: PackageDiff | Record<keyof PackageDiff, null>;
}

const DIFFER_SECONDS = 10;
const UNKNOWN = { added: null, downgraded: null, removed: null, upgraded: null };

export async function reportUpdate(session: Session, update: Payload | undefined): Promise<UpdateReport> {
  return {
    hasUpdate: update !== undefined,
    newDigest: update?.digest ?? "",
    overlayPackageDiff: await overlayDiff(session).catch((error: unknown) => {
      // Without an image's update to report, this would read as "no update".
      if (!update || session.host.signal.aborted) {
        throw error;
      }
      session.host.warn(`the layered packages could not be checked: ${messageOf(error)}`);
      return diffPackages([], []);
    }),
    systemPackageDiff: update ? await systemDiff(session, update) : diffPackages([], []),
  };
}

/** Nothing that goes wrong here may hide the update. */
async function systemDiff(
  { host, system, network }: Session,
  update: Payload,
): Promise<UpdateReport["systemPackageDiff"]> {
  const { differURL, name } = system.config;
  if (!differURL || !name) {
    return UNKNOWN;
  }
  try {
    // The answer is only shown, and Differ itself has no TLS.
    const client = new DifferClient(host, differURL, { ...network, retries: 0, plainHttp: true });
    const asked = client.diff(
      name.replace(/.*\//, ""),
      system.state.roots[system.present]?.digest ?? "",
      update.digest,
    );
    return await withDeadline(asked, DIFFER_SECONDS, host.signal);
  } catch (error) {
    host.signal.throwIfAborted();
    host.warn(`the package changes are unknown: ${messageOf(error)}`);
    return UNKNOWN;
  }
}

/** The layered packages as they are installed, against what the package server has. */
export async function overlayDiff(session: Session): Promise<PackageDiff> {
  const { files, ownFiles, config } = session.system;
  const names = listsInForce(files, config)
    .add.filter((name) => !name.includes("="))
    .map(bareName);
  const ask = names.length > 0 ? packageApi(session) : undefined;
  const database = databaseOf(ownFiles);
  const records = (ask && database.recordsIn(ownFiles)) ?? [];
  const installed = records.filter(({ name, state }) => state === "installed" && names.includes(name));
  const offered: Package[] = [];
  for (const { name, version } of installed) {
    const answer = await ask?.(name);
    offered.push({ name, version: typeof answer?.version === "string" ? answer.version : version });
  }
  return diffPackages(installed, offered, database);
}
