// What the plan checks before an `ab-setup` step: that the steps and the layout can make an A/B system.

import { DEFAULT_BOOTLOADER } from "../../bootloaders/registry.ts";
import { InstallerError } from "../../core/errors.ts";
import { isWithin } from "../../core/paths.ts";
import type { Block } from "../../disk-model/model.ts";
import { allUnder, innermost, isRaidArray, LUKS, UNREAD } from "../../disk-model/model.ts";
import { hasKernel } from "../../distro/kernels.ts";
import { DATABASE_FOLDERS } from "../../distro/packages/registry.ts";
import type { PostPlanContext } from "../../operations/planning.ts";
import { PRISTINE_ETC, STATE } from "../state/paths.ts";

/** A label names folders, and stands in mount options. */
const LABEL = /^\w[\w.-]*$/;

export function planAbSetup(context: PostPlanContext<unknown>, ownName: string): void {
  context.needs("filesystem:overlay");
  checkSteps(context, ownName);
  checkLayout(context.mounts);
  if (context.image && !hasKernel(context.image)) {
    context.refuseOrWarn(new InstallerError("content", "the image has no kernel in /boot"));
  }
}

function checkSteps({ before, later, root, warn }: PostPlanContext<unknown>, ownName: string): void {
  if (root !== "a") {
    throw new InstallerError("recipe", 'it acts on both roots by itself, so leave "root" out');
  }
  if (before.some(({ name }) => name === ownName)) {
    throw new InstallerError("recipe", "a recipe may have only one such step");
  }
  const rival = later.find(({ bootMenu }) => bootMenu?.endsWith(DEFAULT_BOOTLOADER.menuPath));
  if (rival) {
    throw new InstallerError("recipe", `a later ${rival.name} step would replace its boot menu`, {
      hint: "leave that step out",
    });
  }
  if (![...before, ...later].some((step) => step.installsBootloader)) {
    warn(`no step installs ${DEFAULT_BOOTLOADER.name}`);
  }
}

function checkLayout(mounts: PostPlanContext["mounts"]): void {
  const on = (path: string): Block[] =>
    mounts.filter(({ target }) => target === path).map(({ block }) => block);
  const [roots, [boot], [shared]] = [on("/"), on("/boot"), on("/var")];
  const refusal = (
    message: string,
    hint = "installer new --preset ab writes a layout that fits",
  ): InstallerError => new InstallerError("recipe", message, { hint });
  if (roots.length !== 2 || !boot || !shared) {
    throw refusal("it needs mountpoints for two roots, /boot and /var");
  }
  const inRoot = mounts.find(({ target }) => belongsToRoot(target));
  const subvolume = mounts.find(
    ({ target, subvolume }) => subvolume && ["/", "/boot", "/var"].includes(target),
  );
  if (subvolume) {
    throw refusal(`${subvolume.target} of an A/B system cannot be a subvolume`);
  }
  if (inRoot) {
    throw refusal(`${inRoot.target} cannot be a mountpoint of an A/B system`);
  }
  const bootProblem = DEFAULT_BOOTLOADER.bootVolumeProblem(boot);
  if (bootProblem) {
    throw refusal(bootProblem);
  }
  const encrypted = roots.find((root) => allUnder(root).some(({ content }) => content?.type === LUKS));
  if (encrypted) {
    throw refusal(`the root ${encrypted.id} is encrypted, and only /var can be`);
  }
  if (
    allUnder(shared)
      .slice(1)
      .some(({ content }) => content?.type === LUKS)
  ) {
    throw refusal("/var may be a LUKS volume, but not a volume inside one");
  }
  const array = [...roots, shared].flatMap(allUnder).find(isRaidArray);
  if (array) {
    throw refusal(`an A/B system cannot be on the array ${array.id}`);
  }
  const labels: string[] = [];
  for (const block of [...roots, boot, shared]) {
    const content = innermost(block)?.content;
    if (!content || content.type === UNREAD) {
      continue;
    }
    const { label = "" } = content;
    if (!LABEL.test(label) || labels.includes(label)) {
      throw refusal(
        `the filesystem on ${block.id} needs a label of its own, of letters, digits and _.-`,
        "ABRoot's are vos-a, vos-b, vos-boot and vos-var",
      );
    }
    labels.push(label);
  }
}

/** Whether a filesystem mounted here would hide what each root must have for itself. */
function belongsToRoot(target: string): boolean {
  const ownFolders = ["/etc", "/usr", "/opt", PRISTINE_ETC, STATE, ...DATABASE_FOLDERS];
  return target === "/var/lib" || ownFolders.some((folder) => isWithin(target, folder));
}
