// Tries a new UEFI loader once before it replaces the installed one. At every moment, the first of the firmware's
// boot order is a whole loader: the installed one until the new one has passed, and then the new one's own folder
// while the installed files are overwritten.

import { randomBytes } from "node:crypto";
import type { EfiLoader, Esp, LoaderSite, LoaderUpdates } from "../../bootloaders/updates.ts";
import { InstallerError } from "../../core/errors.ts";
import { syncFilesystem } from "../../system/files/trees.ts";
import { type BootEntries, efibootmgr, entryArguments } from "../../system/host/boot-entries.ts";
import { STATE } from "../state/paths.ts";
import type { AbSystem } from "../system/system.ts";
import { orderOf } from "./order.ts";
import { describeVersions, type LoaderRecord, type LoaderTrial, updateLoaderRecord } from "./record.ts";

export interface TrialContext {
  readonly system: AbSystem;
  readonly site: LoaderSite;
  readonly esps: readonly Esp[];
  readonly updates: LoaderUpdates;
}

/** Other systems on the machine have trials of their own. */
const labelOf = ({ bootUuid }: LoaderSite): string => `A/B loader trial ${bootUuid.slice(0, 8)}`;

function trialEntries(site: LoaderSite, { all }: BootEntries): string[] {
  return all.filter(({ description }) => description.startsWith(labelOf(site))).map(({ number }) => number);
}

async function record({ system, site }: TrialContext, changes: LoaderRecord): Promise<void> {
  updateLoaderRecord(system.files, changes);
  await syncFilesystem(site.host, system.files.locate(STATE));
}

/** Stages the root's loader beside each of `loaders`, and has the firmware start one of them next. */
export async function beginTrial(
  context: TrialContext,
  loaders: readonly [EfiLoader, ...EfiLoader[]],
): Promise<string> {
  const { site, system } = context;
  const { host } = site;
  // The firmware can reach the disk of the boot volume, and perhaps no other.
  const tried = loaders.find(({ esp }) => esp.device.disk.name === site.bootDevice.disk.name) ?? loaders[0];
  const id = randomBytes(4).toString("hex");
  await clearTrial(context);
  await record(context, { checked: undefined });
  const { next } = await efibootmgr(host);
  if (next) {
    throw new InstallerError("machine", `the next boot is already taken by the firmware's entry ${next}`, {
      hint: "that may be a firmware update; the loader is tried after it",
    });
  }
  try {
    for (const loader of loaders) {
      await loader.stage(id);
    }
    const program = (await tried.stage(id)).replaceAll("/", "\\");
    const entry = entryArguments(tried.esp.device, labelOf(site), program);
    const [number] = trialEntries(site, await efibootmgr(host, "--create-only", ...entry));
    if (!number) {
      throw new InstallerError("machine", "the firmware did not keep the boot entry for the new loader");
    }
    await efibootmgr(host, `--bootnext=${number}`);
  } catch (error) {
    await host.uninterrupted(() => clearTrial(context));
    throw error;
  }
  const trial = { id, versions: tried.offered, fallback: system.state.fallback?.timestamp };
  await record(context, { trial, failed: undefined });
  return waitingLine(trial);
}

const waitingLine = ({ versions }: LoaderTrial): string =>
  `The next boot tries ${describeVersions(versions)}.`;

/** Acts on the outcome of a trial, if there is one yet. Returns the line that reports it. */
export async function followTrial(context: TrialContext, trial: LoaderTrial): Promise<string> {
  const { site, system } = context;
  const entries = await efibootmgr(site.host);
  const [number] = trialEntries(site, entries);
  // This comes first: a trial that began after another one passed in this boot has that one's number.
  if (number && entries.next === number && !trial.hasPassed) {
    return waitingLine(trial);
  }
  if (trial.hasPassed || (number && entries.current === number)) {
    return adopt(context, trial, number, entries);
  }

  // If a new root failed in the same boot, the restart went through the old loader, whatever the new one is worth.
  const fallback = system.state.fallback?.timestamp;
  if (number && !trial.isRepeat && fallback && fallback !== trial.fallback) {
    await efibootmgr(site.host, `--bootnext=${number}`);
    await record(context, { trial: { ...trial, fallback, isRepeat: true } });
    return waitingLine(trial);
  }
  const failed = describeVersions(trial.versions);
  await clearTrial(context);
  await record(context, { trial: undefined, failed });
  return `${failed} did not start a healthy system in its trial, so the installed loader stays.`;
}

async function adopt(
  context: TrialContext,
  trial: LoaderTrial,
  number: string | undefined,
  { order }: BootEntries,
): Promise<string> {
  const { site, esps, updates } = context;
  await record(context, { trial: { ...trial, hasPassed: true } });
  if (number && order[0] !== number) {
    const others = order.filter((other) => other !== number);
    await efibootmgr(site.host, `--bootorder=${[number, ...others].join(",")}`);
  }

  const places: string[] = [];
  for (const loader of updates.findEfi(site, esps)) {
    // The root may have changed since the trial began. A folder that is half replaced can have the same versions.
    const staged = Object.fromEntries(
      Object.entries(trial.versions).filter(([name]) => name in loader.installed),
    );
    const isDue = ["newer", "same"].includes(orderOf(site.root.files, staged, loader.installed));
    if (isDue && (await loader.replace(trial.id))) {
      places.push(loader.place);
    }
  }
  await clearTrial(context);
  await record(context, { trial: undefined });
  const where = places.length > 0 ? `, and is now in ${places.join(", ")}` : "";
  return `${describeVersions(trial.versions)} has passed its trial${where}.`;
}

/** Deleting an entry also takes it out of the boot order, which is then as before. */
async function clearTrial({ site, esps, updates }: TrialContext): Promise<void> {
  const entries = await efibootmgr(site.host);
  for (const number of trialEntries(site, entries)) {
    if (entries.next === number) {
      await efibootmgr(site.host, "--delete-bootnext");
    }
    await efibootmgr(site.host, "--delete-bootnum", `--bootnum=${number}`);
  }
  await updates.removeStaged(site, esps);
}
