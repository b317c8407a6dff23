import { formatBytes } from "../../core/sizes.ts";
import { type DiskInfo, takeInventory } from "../../engine/probe/inventory.ts";
import { Host } from "../../system/exec/host.ts";
import type { Invocation } from "../command.ts";
import { diskLines, groupLines } from "../display/plan-text.ts";

export async function disksCommand(
  only: string | undefined,
  json: boolean,
  { output, signal }: Invocation,
): Promise<void> {
  const { disks, volumeGroups } = await takeInventory(new Host(output.listener, signal), only);
  if (json) {
    return output.json({ version: 1, disks, volumeGroups });
  }
  const sections = [
    ...disks.map((disk) => [
      heading(disk),
      ...(disk.error ? [`not read: ${disk.error}`] : diskLines(disk)),
      ...disk.uses.map(({ device, reason }) => `in use: ${device} ${reason}`),
    ]),
    ...volumeGroups.map((group) => [`Volume group ${group.name}`, ...groupLines(group)]),
  ];
  for (const [index, [title = "", ...lines]] of sections.entries()) {
    if (index > 0) {
      output.result("");
    }
    for (const line of [title, ...lines.map((text) => `  ${text}`)]) {
      output.result(line);
    }
  }
}

function heading({ device, size, model, serial, transport, image, removable, readOnly }: DiskInfo): string {
  const facts = [
    formatBytes(size),
    model,
    serial,
    transport,
    image,
    removable && "removable",
    readOnly && "read-only",
  ];
  return `${device}: ${facts.filter(Boolean).join(", ")}`;
}
