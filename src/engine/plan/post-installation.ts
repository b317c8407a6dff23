import { accessSync, constants, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { InstallerError, reasonOf } from "../../core/errors.ts";
import { isWithin } from "../../core/paths.ts";
import { NotFoundError } from "../../disk-model/missing.ts";
import { allUnder, innermost, isLogicalVolume, isRaidArray, LUKS } from "../../disk-model/model.ts";
import { generatorOf } from "../../distro/initramfs/registry.ts";
import { hasKernel } from "../../distro/kernels.ts";
import type { OtherPostStep, PostPlanContext } from "../../operations/planning.ts";
import type { PostStep, Recipe } from "../../recipe/recipe.ts";
import { mountpointOf, type SystemFiles } from "../../sources/source.ts";
import { BlockDevice } from "../../system/block/device.ts";
import { testPassphrase } from "../../system/block/luks.ts";
import { installedNameOf, packageOf } from "../../system/exec/tools.ts";
import { entryExists } from "../../system/files/trees.ts";
import { ROOT_PATHS } from "../apply/mounting.ts";
import type { DiskProbe } from "../probe/disks.ts";
import { checkWritable } from "../probe/permissions.ts";
import type { PlannedMount } from "./mountpoints.ts";
import type { PlanProblems } from "./problems.ts";
import type { Resolver } from "./setup.ts";

export interface PostPlanInput {
  readonly recipe: Recipe;
  readonly image: SystemFiles | undefined;
  readonly mounts: readonly PlannedMount[];
  readonly resolver: Resolver;
  readonly problems: PlanProblems;
  /** Throws if the setup steps destroy a file of the host. */
  checkSurvives(path: string): void;
  readonly inspect: DiskProbe["inspect"];
}

/** Checks the initramfs phase and the post-installation steps. */
export async function planPostInstallation(input: PostPlanInput): Promise<void> {
  const { recipe, image, mounts, problems } = input;
  const { initramfsPre = [], initramfsPost = [], where = "" } = recipe.installation ?? {};
  // A root that is not formatted may hold more than the image does.
  const isRootKept = mounts.some(({ target, block }) => target === "/" && !innermost(block)?.content?.isNew);
  const doubtFor =
    (at: string, excuse: string | undefined): PostPlanContext["refuseOrWarn"] =>
    (problem) =>
      excuse
        ? problems.warn(at, `${problem.message}; the step fails unless ${excuse}`)
        : problems.refuse(at, problem);
  const kept = isRootKept ? "the root, which is not formatted, has it" : undefined;
  const byCommand = "an earlier command sees to it";

  if (initramfsPre.length + initramfsPost.length > 0) {
    checkCommands(image, ["sh"], doubtFor(where, kept));
  }
  if (image && hasKernel(image)) {
    checkCommands(
      image,
      [
        generatorOf(image).command,
        ...(mounts.some(({ block }) => allUnder(block).some(isRaidArray)) ? ["mdadm"] : []),
      ],
      doubtFor(where, initramfsPre.length > 0 ? byCommand : kept),
    );
    const mayInstall =
      initramfsPre.length + initramfsPost.length > 0 ||
      recipe.postInstallation.some(({ operation }) => operation.runsAnything);
    for (const problem of obstaclesToBooting(image, mounts)) {
      if (mayInstall || isRootKept) {
        problems.warn(where, problem.message);
      } else {
        problems.refuse(where, problem);
      }
    }
  }

  let commandsRan = initramfsPre.length + initramfsPost.length > 0;
  for (const [index, step] of recipe.postInstallation.entries()) {
    const { operation, params, chroot } = step;
    const refuseOrWarn = doubtFor(step.where, commandsRan ? byCommand : chroot ? kept : undefined);
    const doubtOnHost = doubtFor(step.where, commandsRan ? byCommand : undefined);
    const tools = operation.targetTools?.(params) ?? [];
    for (const tool of [...(operation.tools?.(params) ?? []), ...(chroot ? [] : tools)]) {
      problems.tools.add(tool);
    }
    if (chroot) {
      checkCommands(image, tools, refuseOrWarn);
    } else if (operation.changes) {
      problems.warn(step.where, `${operation.changes} on this machine, because "chroot" is not true`);
    }
    await problems.check(step.where, async () => {
      try {
        await operation.plan?.(
          params,
          contextFor(input, step, recipe.postInstallation.slice(0, index), refuseOrWarn, doubtOnHost),
        );
      } catch (error) {
        // A command may make a device, but hardly a partition or a volume.
        if (!(error instanceof NotFoundError && error.category === "machine" && commandsRan)) {
          throw error;
        }
        doubtOnHost(error);
      }
    });
    commandsRan ||= operation.runsAnything ?? false;
  }
}

/** What the image's initramfs would lack to reach the root. */
function obstaclesToBooting(image: SystemFiles, mounts: readonly PlannedMount[]): InstallerError[] {
  const under = mounts.filter(({ target }) => target === "/").flatMap(({ block }) => allUnder(block));
  const opens = generatorOf(image).canUnlockRoot(image);
  const lacking = [
    under.some(isLogicalVolume) && !image.hasCommand("lvm") && ["on LVM", "lvm2"],
    under.some(({ content }) => content?.type === LUKS) &&
      !opens && ["encrypted", "cryptsetup, or on Debian cryptsetup-initramfs,"],
  ];
  return lacking
    .filter((lack) => lack !== false)
    .map(
      ([how, name]) =>
        new InstallerError("content", `the image cannot boot from a root that is ${how}`, {
          hint: `add the package ${name} to it`,
        }),
    );
}

function checkCommands(
  image: SystemFiles | undefined,
  tools: readonly string[],
  refuseOrWarn: PostPlanContext["refuseOrWarn"],
): void {
  for (const tool of tools.filter(
    (name) => image?.hasCommand(installedNameOf(name, (other) => image.hasCommand(other))) === false,
  )) {
    const name = packageOf(tool);
    refuseOrWarn(
      new InstallerError("content", `the image has no ${tool}`, {
        hint: name && `add the package ${name} to it`,
      }),
    );
  }
}

function contextFor(
  { recipe, image, mounts, resolver, problems, checkSurvives, inspect }: PostPlanInput,
  step: PostStep,
  before: readonly PostStep[],
  refuseOrWarn: PostPlanContext["refuseOrWarn"],
  doubtOnHost: PostPlanContext["refuseOrWarn"],
): PostPlanContext {
  const described = ({ operation, params }: PostStep): OtherPostStep => ({
    name: operation.name,
    params,
    runsAnything: operation.runsAnything ?? false,
    installsBootloader: operation.installsBootloader ?? false,
    bootMenu: operation.writesBootMenu?.(params),
  });
  const sameRoot = (other: PostStep): boolean =>
    other.chroot === step.chroot && (other.root === step.root || [other.root, step.root].includes("both"));
  return {
    ...problems.contextFor(step.where, (reference) => resolver.block(reference)),
    chroot: step.chroot,
    system: step.chroot ? image : undefined,
    image,
    root: step.root,
    mounts,
    before: before.map(described),
    later: recipe.postInstallation.slice(before.length + 1).map(described),
    earlier: before
      .filter((other) => other.operation === step.operation && sameRoot(other))
      .map(({ params }) => params),
    refuseOrWarn,
    doubt: refuseOrWarn,
    inspect,
    mountHolding(path) {
      const absolute = step.chroot ? resolve("/", path) : resolve(path);
      if (!step.chroot && !isWithin(absolute, ROOT_PATHS.a)) {
        return undefined;
      }
      const inside = step.chroot ? absolute : absolute.slice(ROOT_PATHS.a.length) || "/";
      const target = mountpointOf(
        inside,
        mounts.map((mount) => mount.target),
      );
      return mounts.find(
        (mount) => mount.target === target && (target !== "/" || mount.isRootB === (step.root === "b")),
      );
    },
    writesHostFile(path) {
      const folder = dirname(resolve(path));
      if (entryExists(path)) {
        throw new InstallerError("machine", `${path} exists`, { hint: "move it away first" });
      }
      if (!statSync(folder, { throwIfNoEntry: false })?.isDirectory()) {
        throw new InstallerError("machine", `there is no folder ${folder}`);
      }
      checkWritable(resolve(path));
      checkSurvives(folder);
    },
    async opens(block, password) {
      const { content } = block;
      if (content?.type !== LUKS || !password.isLoaded) {
        return undefined;
      }
      if (content.password) {
        return content.password.isLoaded ? content.password.reveal() === password.reveal() : undefined;
      }
      return inspect(block, ["cryptsetup"], (host, device) =>
        testPassphrase(host, BlockDevice.at(device), password),
      );
    },
    readsHostFile(path) {
      // The new system's own files are not there yet.
      if (Object.values(ROOT_PATHS).some((root) => isWithin(resolve(path), root))) {
        return false;
      }
      try {
        accessSync(path, constants.R_OK);
        if (statSync(path).isDirectory()) {
          throw new Error("it is a folder");
        }
      } catch (cause) {
        doubtOnHost(new InstallerError("content", `cannot read ${path} on the host: ${reasonOf(cause)}`));
        return false;
      }
      checkSurvives(path);
      return statSync(path).isFile();
    },
  };
}
