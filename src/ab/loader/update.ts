// Brings the installed loaders up to what a healthy root carries.

import { bootloaderOf } from "../../bootloaders/registry.ts";
import type { BiosLoader, InstalledLoader, LoaderSite } from "../../bootloaders/updates.ts";
import { InstallerError, ignoring, messageOf } from "../../core/errors.ts";
import { hasTool } from "../../system/exec/tools.ts";
import { bootedWithUefi } from "../../system/host/firmware.ts";
import { hasMarker } from "../state/markers.ts";
import type { Session } from "../system/session.ts";
import { type AbSystem, rootName } from "../system/system.ts";
import { orderOf } from "./order.ts";
import { describeVersions, readLoaderRecord, updateLoaderRecord } from "./record.ts";
import { mountEsps, openSite } from "./site.ts";
import { beginTrial, followTrial, type TrialContext } from "./trial.ts";

export interface UpdateChoices {
  readonly dryRun?: boolean;
  /** Also tries versions that have failed before. */
  readonly force?: boolean;
  /** Only acts on a trial that has begun. */
  readonly onlyTrial?: boolean;
}

/** Returns a line for each thing that it did. */
export async function updateLoaders(session: Session, choices: UpdateChoices): Promise<string[]> {
  const { system } = session;
  checkIsHealthy(system);
  if (choices.dryRun) {
    return update(session, choices);
  }
  try {
    const lines = await update(session, choices);
    if (lines.length > 0) {
      updateLoaderRecord(system.files, { result: lines.join(" ") });
    }
    return lines;
  } catch (error) {
    const result = `The last update failed: ${messageOf(error)}`;
    ignoring(["ENOSPC", "EDQUOT", "EROFS"], () => updateLoaderRecord(system.files, { result }));
    throw error;
  }
}

function checkIsHealthy(system: AbSystem): void {
  const root = system.state.roots[system.present];
  // A root that ABRoot made does not report its health.
  const isHealthy = system.isRunning && root?.isOurs ? hasMarker("healthy") : root?.isProven;
  if (!isHealthy) {
    throw new InstallerError(
      "machine",
      `${rootName(system, system.present)} has not yet had a healthy boot`,
      {
        hint: "its loader is installed after that",
      },
    );
  }
}

async function update(session: Session, choices: UpdateChoices): Promise<string[]> {
  const { host, system } = session;
  const { site, disks, espDevices } = await openSite(session);
  const { updates } = bootloaderOf(site.boot);
  const lines: string[] = [];

  const obstacle = trialObstacle(system);
  const esps = obstacle ? [] : await mountEsps(site, espDevices);
  if (!obstacle) {
    lines.push(...(await updateEfi({ system, site, esps, updates }, choices)));
  } else if (espDevices.length > 0) {
    host.warn(`a loader for UEFI is left as it is, since no new one can be tried: ${obstacle}`);
  }
  if (choices.onlyTrial) {
    return lines;
  }
  lines.push(...(await updateBios(site, await updates.findBios(site, disks), choices)));

  // An ESP that was left out may be in reach at a later boot, as when the next image brings efibootmgr.
  const isBiosBoot = system.isRunning && !bootedWithUefi();
  const hasOpenWork =
    readLoaderRecord(system.files).trial || (!isBiosBoot && esps.length < espDevices.length);
  if (!choices.dryRun && !hasOpenWork) {
    updateLoaderRecord(system.files, { checked: describeVersions(updates.versionsIn(system.files)) });
  }
  return lines;
}

function trialObstacle({ isRunning }: AbSystem): string | undefined {
  if (!isRunning) {
    return "that takes the system's own firmware";
  }
  if (!bootedWithUefi()) {
    return "this machine was not started with UEFI";
  }
  return hasTool("efibootmgr") ? undefined : "efibootmgr is not installed";
}

async function updateBios(
  site: LoaderSite,
  loaders: readonly BiosLoader[],
  { dryRun }: UpdateChoices,
): Promise<string[]> {
  const lines: string[] = [];
  const errors: unknown[] = [];
  for (const loader of outdated(site, loaders)) {
    try {
      await (dryRun ? undefined : loader.replace());
      lines.push(`${dryRun ? "Would put" : "Put"} ${describeVersions(loader.offered)} in ${loader.place}.`);
    } catch (error) {
      // The other disks of a mirror still get theirs.
      site.host.signal.throwIfAborted();
      errors.push(error);
    }
  }
  if (errors.length > 0) {
    throw errors[0];
  }
  return lines;
}

async function updateEfi(
  context: TrialContext,
  { dryRun, force, onlyTrial }: UpdateChoices,
): Promise<string[]> {
  const { system, site, esps, updates } = context;
  const lines: string[] = [];
  const open = readLoaderRecord(system.files).trial;
  if (open) {
    const versions = describeVersions(open.versions);
    lines.push(dryRun ? `Would act on the trial of ${versions}.` : await followTrial(context, open));
  }
  const { trial, failed } = readLoaderRecord(system.files);
  if (trial || onlyTrial) {
    return lines;
  }

  const due = outdated(site, updates.findEfi(site, esps));
  const [first, ...others] = due;
  if (!first) {
    return lines;
  }
  if (!force && due.some(({ offered }) => describeVersions(offered) === failed)) {
    return open ? lines : [`${failed} has failed its trial; update-bootloader --force tries it again.`];
  }
  const places = due.map(({ place }) => place).join(", ");
  const line = dryRun
    ? `Would try ${describeVersions(first.offered)} at the next boot, and then put it in ${places}.`
    : await beginTrial(context, [first, ...others]);
  return [...lines, line];
}

/** Those for which the root has a newer loader. Warns of those that it cannot decide. */
function outdated<Loader extends InstalledLoader>(
  { host, root }: LoaderSite,
  loaders: readonly Loader[],
): Loader[] {
  return loaders.filter(({ place, offered, installed }) => {
    const order = orderOf(root.files, offered, installed);
    if (order === "mixed") {
      host.warn(
        `${place} keeps ${describeVersions(installed)}, since this root has ${describeVersions(offered)}`,
      );
    } else if (order === "unknown") {
      host.warn(`the loader in ${place} is left alone, since its version is unknown`);
    }
    return order === "newer";
  });
}
