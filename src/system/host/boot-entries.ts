// The UEFI firmware's boot entries, through efibootmgr.

import type { BlockDevice } from "../block/device.ts";
import type { Host } from "../exec/host.ts";

/** Entries go by their numbers, which are four hexadecimal digits. */
export interface BootEntries {
  /** The entry that started this boot. */
  readonly current: string | undefined;
  /** The entry for the next boot alone. The firmware forgets it before it starts that. */
  readonly next: string | undefined;
  readonly order: readonly string[];
  /** `description` is the label, and then the device and the program. */
  readonly all: readonly { readonly number: string; readonly description: string }[];
}

export function parseBootEntries(listing: string): BootEntries {
  const variable = (name: string): string | undefined =>
    new RegExp(`^${name}: (\\S+)`, "m").exec(listing)?.[1];
  return {
    current: variable("BootCurrent"),
    next: variable("BootNext"),
    order: variable("BootOrder")?.split(",") ?? [],
    all: [...listing.matchAll(/^Boot([0-9A-F]{4})\*? +(.*)$/gm)].map(([, number = "", description = ""]) => ({
      number,
      description,
    })),
  };
}

/** Runs efibootmgr, and returns the entries as they are afterwards. */
export async function efibootmgr(host: Host, ...args: string[]): Promise<BootEntries> {
  const { stdout } = await host.run(["efibootmgr", "--verbose", ...args]);
  return parseBootEntries(stdout);
}

/** efibootmgr's arguments for an entry that starts `program`, a path with backslashes. */
export function entryArguments(esp: BlockDevice, label: string, program: string): string[] {
  // Firmware knows no arrays, and reads a member of a mirror as a plain partition.
  const partition = esp.members[0] ?? esp;
  return [
    `--disk=${partition.disk.path}`,
    `--part=${partition.partitionNumber ?? 1}`,
    `--label=${label}`,
    `--loader=${program}`,
  ];
}
