import { existsSync, readFileSync } from "node:fs";
import { release } from "node:os";
import { ignoring } from "../../core/errors.ts";
import { filesystemOfType } from "../../filesystems/registry.ts";
import type { Feature } from "../../operations/planning.ts";
import type { Host } from "../../system/exec/host.ts";
import { hasTool } from "../../system/exec/tools.ts";

const DM_TARGETS = { "dm-crypt": "crypt", "dm-thin-pool": "thin-pool" } as const;

/** Whether the machine has a feature; undefined where that cannot be told without trying. */
export async function hasFeature(host: Host, feature: Feature): Promise<boolean | undefined> {
  const lists = (file: string, name: string): boolean =>
    (ignoring(["ENOENT"], () => readFileSync(file, "utf8")) ?? "").split(/\s/).includes(name);
  switch (feature) {
    case "swap":
      return existsSync("/proc/swaps");
    case "md":
      return existsSync("/proc/mdstat") || canLoad(host, "md-mod");
    case "loop":
      return existsSync("/dev/loop-control");
    case "parted 3.6":
      return !hasTool("parted") || !/ 3\.[0-5]\b/.test((await host.run(["parted", "--version"])).stdout);
    case "device-mapper":
      return lists("/proc/misc", feature) || canLoad(host, "dm-mod");
    case "dm-crypt":
    case "dm-thin-pool": {
      if (existsSync(`/sys/module/${feature.replaceAll("-", "_")}`)) {
        return true;
      }
      const canAsk = lists("/proc/misc", "device-mapper") && hasTool("dmsetup");
      const targets = canAsk ? (await host.run(["dmsetup", "targets"], { accept: "all" })).stdout : "";
      return targets.split(/\s/).includes(DM_TARGETS[feature]) || canLoad(host, feature);
    }
    default: {
      const type = feature.slice("filesystem:".length);
      const fuseHelper = filesystemOfType(type)?.fuseHelper;
      const driver = fuseHelper && hasTool(fuseHelper) ? "fuse" : type;
      return lists("/proc/filesystems", driver) || canLoad(host, `fs-${driver}`);
    }
  }
}

async function canLoad(host: Host, module: string): Promise<boolean | undefined> {
  if (!existsSync("/proc/modules")) {
    return false;
  }
  // In a container the kernel loads modules from the host, which we cannot see.
  if (!hasTool("modprobe") || !existsSync(`/lib/modules/${release()}`)) {
    return undefined;
  }
  return (await host.run(["modprobe", "--dry-run", "--quiet", module], { accept: "all" })).status === 0;
}

export function describeFeature(feature: Feature): string {
  if (feature.startsWith("filesystem:")) {
    return `a driver for ${feature.slice("filesystem:".length)}`;
  }
  if (feature === "md") {
    return "software RAID";
  }
  return feature === "loop" ? "loop devices" : feature;
}
