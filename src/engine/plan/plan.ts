import { realpathSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { InstallerError, ignoring, type Problem } from "../../core/errors.ts";
import { isWithin } from "../../core/paths.ts";
import type { Layout, Loss } from "../../disk-model/layout.ts";
import { type Block, blockAndParents, innermost, isDisk } from "../../disk-model/model.ts";
import { type Snapshot, snapshot } from "../../disk-model/snapshot.ts";
import { shownSource } from "../../net/options.ts";
import type { Installation, Recipe, SetupStep } from "../../recipe/recipe.ts";
import { openSource, type SourceSettings } from "../../sources/open.ts";
import type { ImageSource } from "../../sources/source.ts";
import type { RunNote } from "../../system/block/run-note.ts";
import type { Host } from "../../system/exec/host.ts";
import { ROOT_PATHS } from "../apply/mounting.ts";
import { DiskProbe } from "../probe/disks.ts";
import { matchDisks } from "./disk-matching.ts";
import { checkAgainstImage, checkMountFolders, planMountpoints, warnIfHibernated } from "./mountpoints.ts";
import { planPostInstallation } from "./post-installation.ts";
import { probeMachine } from "./probing.ts";
import { PlanProblems } from "./problems.ts";
import { References } from "./references.ts";
import { checkRequirements } from "./requirements.ts";
import { loadSecrets, tryPassphrases } from "./secrets.ts";
import { planSetup } from "./setup.ts";
import { planSpace } from "./space.ts";

export interface Plan {
  /** The recipe may be carried out only if there are none. */
  readonly problems: readonly Problem[];
  readonly warnings: readonly string[];
  readonly before: Snapshot;
  readonly after: Snapshot;
  readonly losses: readonly Loss[];
  /** The recipe's own, less those that are skipped, after any that remove the remains of an unfinished run. */
  readonly setup: readonly SetupStep[];
  /** With a `path` for each `match`. */
  readonly disks: Recipe["disks"];
  readonly source?: ImageSource;
  readonly fillsRootB: boolean;
  /** Whether cryptsetup will ask at the terminal. */
  readonly asksPassphrase: boolean;
  /** Whether a second run could meet the remains of this one, or this one meets marks to clear. */
  readonly marksUnfinished: boolean;
  /** What to note on which disk before the first step. */
  readonly notes: ReadonlyMap<string, RunNote>;
}

export interface PlanOptions {
  /** Files that the caller writes during the run, so the recipe must leave them be. */
  readonly openFiles?: readonly string[];
  readonly network?: SourceSettings;
}

/** Reads the machine, and simulates the recipe on it. Nothing is written, and no image file is made. */
export async function makePlan(
  host: Host,
  given: Recipe,
  { openFiles = [], network = {} }: PlanOptions,
): Promise<Plan> {
  const probe = new DiskProbe(host);
  const { layout } = probe;
  const problems = new PlanProblems(layout, host.signal);
  const references = new References(probe);
  const recipe = { ...given, disks: await matchDisks(given, problems) };
  const { installation } = recipe;

  await loadSecrets(host, recipe, problems);
  await host.withCleanupScope(() => probeMachine(recipe, probe, references, problems));
  const before = snapshot(layout);
  const hasMarks = [...layout.blocks, ...layout.groups].some(
    (part) => "isUnfinished" in part && part.isUnfinished,
  );
  const hasNotes = [...probe.notes.values()].some((note) => typeof note === "object");
  const { setup, notes } = await planSetup(recipe.setup, probe, references, problems);
  const mounts = await planMountpoints(recipe.mountpoints, references, problems);
  warnIfHibernated(layout, mounts, problems);

  const checkSurvives = (path: string): void => checkPathSurvives(path, recipe, probe);
  for (const { image, where } of recipe.disks.values()) {
    const folder = image === undefined ? undefined : dirname(resolve(image));
    if (folder) {
      await problems.check(where, () => checkSurvives(folder));
    }
  }
  for (const path of openFiles) {
    await problems.check("this run's own output", () => checkSurvives(path));
  }
  const { source, fillsRootB = false } = installation
    ? await planSystem(
        installation,
        { recipe, mounts, resolver: references, problems, checkSurvives, inspect: probe.inspect },
        probe,
        network,
      )
    : {};
  await checkRequirements(host, problems);
  await tryPassphrases(host, recipe, mounts, problems);

  const targets = new Map<Block, string>();
  for (const { block, target, isRootB } of mounts) {
    targets.set(block, [targets.get(block), isRootB ? "/ (B)" : target].filter(Boolean).join(", "));
  }
  return {
    problems: problems.errors,
    warnings: problems.warnings,
    before,
    after: snapshot(layout, targets),
    losses: layout.losses,
    disks: recipe.disks,
    setup,
    source,
    fillsRootB,
    asksPassphrase: mounts.some(
      ({ block, where }) =>
        !innermost(block) && !recipe.mountpoints.find((other) => other.where === where)?.password,
    ),
    marksUnfinished: hasMarks || buildsOnOld(layout) || hasNotes || notes.size > 0,
    notes,
  };
}

async function planSystem(
  installation: Installation,
  known: Omit<Parameters<typeof planPostInstallation>[0], "image">,
  probe: DiskProbe,
  network: SourceSettings,
): Promise<{ source?: ImageSource; fillsRootB?: boolean }> {
  const { recipe, mounts, problems, checkSurvives } = known;
  const where = `${installation.where}: ${shownSource(installation.source)}`;
  const source = await problems.check(where, () => openSource(probe.host, installation, network));
  await problems.check(installation.where, () => source?.paths.forEach(checkSurvives));
  checkAgainstImage(mounts, source?.files, problems);
  const fillsRootB =
    source && mounts.length === recipe.mountpoints.length
      ? await problems.check(where, () => planSpace(recipe, source, mounts, problems))
      : false;
  await planPostInstallation({ ...known, image: source?.files });
  await problems.check("mounting", () => checkMountFolders(probe));
  for (const tool of ["mount", "umount", "chroot", "sync", ...(source?.tools ?? [])]) {
    problems.tools.add(tool);
  }
  return { source, fillsRootB };
}

function checkPathSurvives(path: string, { installation }: Recipe, probe: DiskProbe): void {
  const hider = Object.values(ROOT_PATHS).find(
    (root) =>
      installation && isWithin(ignoring(["ENOENT", "ENOTDIR"], () => realpathSync(path)) ?? path, root),
  );
  if (hider) {
    throw new InstallerError("machine", `${path} is in ${hider}, where the new system will be mounted`, {
      hint: "move it elsewhere first",
    });
  }
  const erased = probe.blocksUnder(path).find((block) => block.isNew || block.isGone);
  if (erased) {
    throw new InstallerError("machine", `${path} is on ${erased.id}, which the setup steps overwrite`, {
      hint: "copy it elsewhere first",
    });
  }
}

/** Whether the recipe adds to a table or a group that it does not first erase. */
function buildsOnOld({ disks, groups }: Layout): boolean {
  const grown = groups.filter(({ isNew, volumes }) => isNew || volumes.some((volume) => volume.isNew));
  const homes = grown.flatMap(({ members }) =>
    members.map(({ block }) => blockAndParents(block).find(isDisk)),
  );
  return [...homes, ...disks.filter(({ isTarget }) => isTarget)].some((disk) => !disk?.table?.isNew);
}
