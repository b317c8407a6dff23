import { messageOf } from "../../core/errors.ts";
import { parseReference } from "../../oci/reference.ts";
import { definePostOperation, type Finding } from "../../operations/operation.ts";
import { text } from "../../operations/parameters.ts";
import { checkedKargs } from "../state/kargs.ts";

const NAME = "ab-setup";

// Every recipe is validated against this declaration, so the A/B code is loaded only when a step needs it.
export const abSetup = definePostOperation({
  name: NAME,
  description:
    "Makes the new system one that [upgrades atomically](docs/upgrades.md). It needs two roots, `/var` and a boot " +
    "volume, each with a label of its own: for GRUB, `/boot` on a plain ext4 partition. It writes the loader's menus, " +
    "and gives both roots root A's `/etc`. Put it after the loader's step, and after those that configure the system.",
  parameters: {
    type: "object",
    properties: {
      image: {
        ...text,
        minLength: 1,
        description: "The image in a registry to follow; by default the installation's source.",
      },
      kargs: {
        ...text,
        description:
          "The kernel's arguments; by default those in `/etc/default/grub`, or for systemd-boot `/etc/kernel/cmdline`.",
      },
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
    const checkParameter = (parameter: "image" | "kargs", action: () => unknown): void => {
      try {
        action();
      } catch (error) {
        findings.push({ parameter, message: messageOf(error) });
      }
    };
    checkParameter("kargs", () => checkedKargs(kargs ?? ""));
    checkParameter("image", () => {
      if (image && parseReference(image).kind !== "registry") {
        throw new Error("it must be in a registry");
      }
    });
    return findings;
  },
  tools: () => ["cp", "rm", "tar", "find", "fsfreeze"],
  makesAbSystem: true,
  expectsToBoot: true,
  seconds: () => 2,
  async plan(_, context) {
    const { planAbSetup } = await import("./checks.ts");
    await planAbSetup(context, NAME);
  },
  async afterUnpack(_, { host, system }) {
    const { keepImageEtc } = await import("./conversion.ts");
    const { linkKeptHomes } = await import("./kept-homes.ts");
    await keepImageEtc(host, system);
    await linkKeptHomes(host, system);
  },
  async apply(params, { host, system }) {
    const { convertToAb } = await import("./conversion.ts");
    await convertToAb(host, system, params);
  },
  async afterSteps(_, { host, system }) {
    const { indexRoots } = await import("./indexing.ts");
    await indexRoots(host, system);
  },
});
