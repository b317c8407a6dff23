import { InstallerError, messageOf } from "../../core/errors.ts";
import {
  allUnder,
  type Block,
  blockAndParents,
  innermost,
  isLogicalVolume,
  isRaidArray,
  LUKS,
  UNREAD,
} from "../../disk-model/model.ts";
import { hasKernel } from "../../distro/kernels.ts";
import { parseReference } from "../../oci/reference.ts";
import { definePostOperation, type Finding } from "../../operations/operation.ts";
import { text } from "../../operations/parameters.ts";
import type { PostPlanContext } from "../../operations/planning.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { checkedKargs } from "../state/kargs.ts";

/** Those in which GRUB can note a boot attempt. */
const WRITABLE_BY_GRUB = ["ext2", "ext3", "ext4", UNREAD];
/** A label names folders, and stands in mount options. */
const LABEL = /^\w[\w.-]*$/;

export const abSetup = definePostOperation({
  name: "ab-setup",
  description:
    "Makes the new system one that [upgrades atomically](docs/upgrades.md). It needs two roots, `/var`, and `/boot` " +
    "on a plain ext4 partition, each with a label of its own. It writes GRUB's menus, and gives both roots " +
    "root A's `/etc`. Put it after `grub-install`, and after the steps that configure the system.",
  parameters: {
    type: "object",
    properties: {
      image: {
        ...text,
        minLength: 1,
        description: "The image in a registry to follow; by default the installation's source.",
      },
      kargs: { ...text, description: "The kernel's arguments; by default those in `/etc/default/grub`." },
      healthTimeout: {
        type: "integer",
        title: "seconds, from 0",
        minimum: 0,
        maximum: 86_400,
        description: "How long a new root may take to come up; 600 by default, and 0 for no limit.",
      },
    },
    additionalProperties: false,
  },
  check({ image, kargs }) {
    const findings: Finding<{ image?: string; kargs?: string }>[] = [];
    const attempt = (parameter: "image" | "kargs", action: () => unknown): void => {
      try {
        action();
      } catch (error) {
        findings.push({ parameter, message: messageOf(error) });
      }
    };
    attempt("kargs", () => checkedKargs(kargs ?? ""));
    attempt("image", () => {
      if (image && parseReference(image).kind !== "registry") {
        throw new Error("it must be in a registry");
      }
    });
    return findings;
  },
  tools: () => ["cp", "rm", "tar", "fsfreeze"],
  seconds: () => 2,
  plan(_, context) {
    context.needs("filesystem:overlay");
    checkSteps(context);
    checkLayout(context.mounts);
    if (context.image && !hasKernel(context.image)) {
      context.refuseOrWarn(new InstallerError("content", "the image has no kernel in /boot"));
    }
  },
  async afterUnpack(_, { host, system }) {
    const { recordPristineEtc } = await import("../root/layout.ts");
    for (const { path, filled } of system.roots) {
      if (filled) {
        await recordPristineEtc(host, new RootFiles(path));
      }
    }
  },
  async apply(params, { host, system }) {
    await (await import("./conversion.ts")).setUpAb(host, system, params);
  },
});

function checkSteps({ before, later, root, warn }: PostPlanContext<unknown>): void {
  if (root !== "a") {
    throw new InstallerError("recipe", 'it acts on both roots by itself, so leave "root" out');
  }
  if (before.some(({ name }) => name === abSetup.name)) {
    throw new InstallerError("recipe", "a recipe may have only one such step");
  }
  if (later.some(({ bootMenu }) => bootMenu?.endsWith("/grub/grub.cfg"))) {
    throw new InstallerError("recipe", "a later grub-mkconfig step would replace its boot menu", {
      hint: "leave that step out",
    });
  }
  if (![...before, ...later].some((step) => step.installsBootloader)) {
    warn("no step installs GRUB");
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
  const inRoot = mounts.find(({ target }) =>
    /^\/(etc|usr|opt|sysconf|var\/lib\/(abroot|dpkg))(\/|$)|^\/var\/lib$/.test(target),
  );
  const subvolume = mounts.find(
    ({ target, subvolume }) => subvolume && ["/", "/boot", "/var"].includes(target),
  );
  if (subvolume) {
    throw refusal(`${subvolume.target} of an A/B system cannot be a subvolume`);
  }
  if (inRoot) {
    throw refusal(`${inRoot.target} cannot be a mountpoint of an A/B system`);
  }
  if (
    blockAndParents(boot).some((block) => isLogicalVolume(block) || isRaidArray(block)) ||
    !WRITABLE_BY_GRUB.includes(boot.content?.type ?? "")
  ) {
    throw refusal(`GRUB cannot note a boot attempt on ${boot.id}, so /boot must be a plain ext4 partition`);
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
