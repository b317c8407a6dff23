import { existsSync } from "node:fs";
import type { BlockDevice } from "../block/device.ts";
import type { Host } from "../exec/host.ts";
import { hasTool } from "../exec/tools.ts";

export function bootedWithUefi(): boolean {
  return existsSync("/sys/firmware/efi");
}

/** Adds a boot entry, first in the order, in place of any with the same name and loader. Gives the reason if it cannot. */
export async function addFirmwareEntry(
  host: Host,
  esp: BlockDevice,
  label: string,
  loader: string,
): Promise<string | undefined> {
  if (!bootedWithUefi()) {
    return "this machine was not started with UEFI";
  }
  if (!hasTool("efibootmgr")) {
    return "efibootmgr is not installed";
  }
  const { status, lastOutput, stdout } = await host.run(
    [
      ...[
        "efibootmgr",
        "--create",
        "--verbose",
        `--disk=${esp.disk.path}`,
        `--part=${esp.partitionNumber ?? 1}`,
      ],
      ...[`--label=${label}`, `--loader=${loader}`],
    ],
    { accept: "all" },
  );
  if (status !== 0) {
    return lastOutput;
  }

  // Firmware has little room, and a second install on the same ESP would otherwise leave a twin.
  const entries = [...stdout.matchAll(/^Boot([0-9A-F]{4})\*? +(.*)$/gm)];
  const newest = /^BootOrder: ([0-9A-F]{4})/m.exec(stdout)?.[1];
  const description = entries.find(([, number]) => number === newest)?.[2];
  for (const [, number, other] of entries) {
    if (number === newest || other !== description) {
      continue;
    }
    await host.run(["efibootmgr", "--delete-bootnum", `--bootnum=${number}`], { accept: "all" });
  }
  return undefined;
}
