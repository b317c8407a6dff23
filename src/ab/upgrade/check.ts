// The report of `upgrade --check-only`: whether there is a new image, and which packages would change.

import { messageOf } from "../../core/errors.ts";
import { withDeadline } from "../../core/wait.ts";
import { DifferClient } from "../../differ/client.ts";
import { diffPackages, type PackageDiff } from "../../differ/diff.ts";
import type { Package } from "../../distro/packages/database.ts";
import { databaseOf, packageRecords } from "../../distro/packages/in-root.ts";
import { packageApi } from "../packages/api.ts";
import { bareName, listsInForce } from "../packages/lists.ts";
import type { Session } from "../system/session.ts";
import type { Payload } from "./payload.ts";

/** ABRoot's answer to `upgrade --check-only`. */
export interface UpdateReport {
  /** Whether there is a new image. Newer layered packages do not count. */
  readonly hasUpdate: boolean;
  readonly newDigest: string;
  /** The changes to the layered packages. */
  readonly overlayPackageDiff: PackageDiff;
  /** The changes to the image's packages. The lists are null if they could not be learnt. */
  readonly systemPackageDiff: PackageDiff | Record<keyof PackageDiff, null>;
}

const DIFFER_TIMEOUT_SECONDS = 10;
const UNKNOWN_DIFF = { added: null, downgraded: null, removed: null, upgraded: null };

export async function reportUpdate(session: Session, update: Payload | undefined): Promise<UpdateReport> {
  return {
    hasUpdate: update !== undefined,
    newDigest: update?.digest ?? "",
    overlayPackageDiff: await layeredPackageDiff(session).catch((error: unknown) => {
      // If there is no new image either, a mere warning would read as "no update".
      if (!update || session.host.signal.aborted) {
        throw error;
      }
      session.host.warn(`the layered packages could not be checked: ${messageOf(error)}`);
      return diffPackages([], []);
    }),
    systemPackageDiff: update ? await systemDiff(session, update) : diffPackages([], []),
  };
}

/** Asks the Differ server. A failure is only a warning, so that it cannot hide the update. */
async function systemDiff(
  { host, system, network }: Session,
  update: Payload,
): Promise<UpdateReport["systemPackageDiff"]> {
  const { differURL, name } = system.config;
  if (!differURL || !name) {
    return UNKNOWN_DIFF;
  }
  try {
    // Plain HTTP is allowed: Differ itself has no TLS, and its answer is only displayed.
    const client = new DifferClient(host, differURL, { ...network, retries: 0, plainHttp: true });
    const imageName = name.replace(/.*\//, "");
    const presentDigest = system.state.roots[system.present]?.digest ?? "";
    const answer = client.diff(imageName, presentDigest, update.digest);
    return await withDeadline(answer, DIFFER_TIMEOUT_SECONDS, host.signal);
  } catch (error) {
    host.signal.throwIfAborted();
    host.warn(`the package changes are unknown: ${messageOf(error)}`);
    return UNKNOWN_DIFF;
  }
}

/** Compares the installed versions of the layered packages with those on the package server. */
export async function layeredPackageDiff(session: Session): Promise<PackageDiff> {
  const { files, packageDatabaseFiles, config } = session.system;
  const isPinned = (name: string): boolean => name.includes("=");
  const { add } = listsInForce(files, config);
  const names = add.filter((name) => !isPinned(name)).map(bareName);
  const lookUp = names.length > 0 ? packageApi(session) : undefined;
  if (!lookUp) {
    return diffPackages([], []);
  }

  const database = databaseOf(packageDatabaseFiles);
  const records = (await packageRecords(packageDatabaseFiles)) ?? [];
  const layered = records.filter(({ name, state }) => state === "installed" && names.includes(name));
  // Of several versions of one name, such as kernels, only the highest can be out of date.
  layered.sort((a, b) => database.compareVersions(a.version, b.version));
  const installed = [...new Map(layered.map((record) => [record.name, record])).values()];

  const offered: Package[] = [];
  for (const { name, version } of installed) {
    const answer = await lookUp(name);
    offered.push({ name, version: typeof answer?.version === "string" ? answer.version : version });
  }
  return diffPackages(installed, offered, database);
}
