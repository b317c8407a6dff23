import { InstallerError } from "../core/errors.ts";
import type { BlockDevice } from "../system/block/device.ts";
import type { Host } from "../system/exec/host.ts";
import { mountsOf } from "../system/mount/mounts.ts";
import type { Labelling } from "./filesystem.ts";
import { filesystemOfType } from "./registry.ts";

/** Why a filesystem of this type cannot have this label. */
export function labelProblem(type: string, label: string): string | undefined {
  const labelling = filesystemOfType(type)?.label;
  const bytes = Buffer.byteLength(label);
  if (labelling && bytes > labelling.maxBytes) {
    return `a label of ${type} has at most ${labelling.maxBytes} bytes, and this has ${bytes}`;
  }
  return labelling?.problem?.(label);
}

/** Throws unless the existing content of a device can be given this label. Returns how that is done. */
export function checkRelabel(deviceName: string, type: string, label: string): Labelling {
  const labelling = filesystemOfType(type)?.label;
  if (!labelling) {
    throw new InstallerError(
      "recipe",
      `${deviceName}: it holds ${type}, which is not a filesystem that can be labelled`,
    );
  }
  const problem = labelling.toolProblem?.(label) ?? labelProblem(type, label);
  if (problem) {
    throw new InstallerError("recipe", `${deviceName}: ${problem}`);
  }
  return labelling;
}

export async function relabel(host: Host, device: BlockDevice, type: string, label: string): Promise<void> {
  const labelling = checkRelabel(device.path, type, label);
  const mountpoint = labelling.whileMounted === "by-mountpoint" ? mountsOf(device)[0]?.target : undefined;
  await host.run([labelling.tool, ...labelling.args(mountpoint ?? device.path, label)]);
}
