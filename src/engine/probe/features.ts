// Finds out what the running kernel can do, without loading a module or changing anything.

import { existsSync, readFileSync } from "node:fs";
import { release } from "node:os";
import { ignoring } from "../../core/errors.ts";
import { filesystemOfType } from "../../filesystems/registry.ts";
import type { Feature } from "../../operations/planning.ts";
import type { Host } from "../../system/exec/host.ts";
import { hasTool } from "../../system/exec/tools.ts";

const FILESYSTEM_PREFIX = "filesystem:";
/** What `dmsetup targets` calls the target of each module. */
const DM_TARGETS = { "dm-crypt": "crypt", "dm-thin-pool": "thin-pool" } as const;

/** Whether the machine has a feature; undefined where that cannot be told without trying. */
export async function hasFeature(host: Host, feature: Feature): Promise<boolean | undefined> {
  switch (feature) {
    case "swap":
      return existsSync("/proc/swaps");
    case "md":
      return existsSync("/proc/mdstat") || canLoadModule(host, "md-mod");
    case "loop":
      return existsSync("/dev/loop-control");
    case "parted 3.6":
      // A missing parted is reported as a missing tool.
      return !hasTool("parted") || !(await isPartedBefore36(host));
    case "device-mapper":
      return isDeviceMapperLoaded() || canLoadModule(host, "dm-mod");
    case "dm-crypt":
    case "dm-thin-pool":
      return (await isDmTargetLoaded(host, feature)) || canLoadModule(host, feature);
    default: {
      const driver = driverOf(feature.slice(FILESYSTEM_PREFIX.length));
      return fileHasWord("/proc/filesystems", driver) || canLoadModule(host, `fs-${driver}`);
    }
  }
}

/** Returns, in words for a message, the features that the machine lacks, and those of which that cannot be told. */
export async function probeFeatures(
  host: Host,
  features: readonly Feature[],
): Promise<{ missing: string[]; uncertain: string[] }> {
  const answers = await Promise.all(features.map((feature) => hasFeature(host, feature)));
  const describeThose = (answer: false | undefined): string[] =>
    features.filter((_, index) => answers[index] === answer).map(describeFeature);
  return { missing: describeThose(false), uncertain: describeThose(undefined) };
}

function fileHasWord(file: string, word: string): boolean {
  const text = ignoring(["ENOENT"], () => readFileSync(file, "utf8")) ?? "";
  return text.split(/\s/).includes(word);
}

async function isPartedBefore36(host: Host): Promise<boolean> {
  const { stdout } = await host.run(["parted", "--version"]);
  return / 3\.[0-5]\b/.test(stdout);
}

function isDeviceMapperLoaded(): boolean {
  return fileHasWord("/proc/misc", "device-mapper");
}

async function isDmTargetLoaded(host: Host, module: keyof typeof DM_TARGETS): Promise<boolean> {
  if (existsSync(`/sys/module/${module.replaceAll("-", "_")}`)) {
    return true;
  }
  // A target that is built into the kernel may have no folder in /sys/module.
  if (!isDeviceMapperLoaded() || !hasTool("dmsetup")) {
    return false;
  }
  const { stdout } = await host.run(["dmsetup", "targets"], { accept: "all" });
  return stdout.split(/\s/).includes(DM_TARGETS[module]);
}

/** The kernel driver that mounting a filesystem of this type needs. */
function driverOf(type: string): string {
  const fuseHelper = filesystemOfType(type)?.fuseHelper;
  return fuseHelper && hasTool(fuseHelper) ? "fuse" : type;
}

async function canLoadModule(host: Host, module: string): Promise<boolean | undefined> {
  // Without this file, the kernel was built without support for modules.
  if (!existsSync("/proc/modules")) {
    return false;
  }
  // In a container the kernel loads modules from the host, whose files are out of sight.
  if (!hasTool("modprobe") || !existsSync(`/lib/modules/${release()}`)) {
    return undefined;
  }
  return (await host.run(["modprobe", "--dry-run", "--quiet", module], { accept: "all" })).status === 0;
}

function describeFeature(feature: Feature): string {
  if (feature.startsWith(FILESYSTEM_PREFIX)) {
    return `a driver for ${feature.slice(FILESYSTEM_PREFIX.length)}`;
  }
  if (feature === "md") {
    return "software RAID";
  }
  return feature === "loop" ? "loop devices" : feature;
}
