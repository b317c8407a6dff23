// Follows systemd-boot's menu to what it starts when nobody presses a key.

import { readRaw } from "../../system/block/raw.ts";
import type { DefaultEntry, MenuVolume } from "../bootloader.ts";
import { readEfiProgram } from "../efi-program.ts";
import { ENTRIES } from "./kernel-files.ts";
import { UKI_FOLDER } from "./plain-entries.ts";

export const LOADER_CONF = "/loader/loader.conf";
const MAX_CMDLINE_BYTES = 8192;

interface Entry {
  readonly name: string;
  values(key: string): string[];
}

function valuesIn(text: string, key: string): string[] {
  return [...text.matchAll(new RegExp(`^\\s*${key}[ \\t]+(.*?)\\s*$`, "gm"))].map(([, value = ""]) => value);
}

export function defaultEntry(volume: MenuVolume): DefaultEntry | undefined {
  const settings = volume.readOnEsp(LOADER_CONF);
  if (settings === undefined) {
    return undefined;
  }
  const pattern = valuesIn(settings, "default").at(-1) ?? "*";
  const [prefix = "", ...rest] = pattern.toLowerCase().split("*");
  const entry = entriesOn(volume).find(({ name }) =>
    rest.length > 0 ? name.toLowerCase().startsWith(prefix) : name.toLowerCase() === prefix,
  );
  if (!entry) {
    return { kind: "broken", reason: `its menu has no entry ${pattern}` };
  }
  const [kernel] = [...entry.values("linux"), ...entry.values("efi")];
  if (kernel === undefined) {
    return { kind: "broken", reason: `its entry ${entry.name} starts no kernel` };
  }

  const sections = volume.has(kernel) ? readEfiProgram(volume.locate(kernel))?.sections : undefined;
  const [cmdline, initrd] = [sections?.get(".cmdline"), sections?.get(".initrd")];
  const builtIn =
    cmdline && readRaw(volume.locate(kernel), cmdline.offset, Math.min(cmdline.bytes, MAX_CMDLINE_BYTES));
  const kargs =
    (builtIn?.toString() ?? entry.values("options").join(" ")).match(/(?:"[^"]*"|[^\s\0])+/g) ?? [];
  return initrd
    ? { kind: "linux", kernel, initramfs: [kernel], initramfsPart: initrd, kargs }
    : { kind: "linux", kernel, initramfs: entry.values("initrd"), kargs };
}

/** In the loader's order, as far as one system's entries go: by sort key, and then the highest version first. */
function entriesOn(volume: MenuVolume): Entry[] {
  const written = volume
    .list(ENTRIES)
    .filter((name) => name.endsWith(".conf"))
    .map(
      (name): Entry => ({ name, values: (key) => valuesIn(volume.read(`${ENTRIES}/${name}`) ?? "", key) }),
    );
  const images = volume
    .list(UKI_FOLDER)
    .map((name): Entry => ({ name, values: (key) => (key === "efi" ? [`${UKI_FOLDER}/${name}`] : []) }));
  const sortKeyOf = (entry: Entry): string => entry.values("sort-key")[0] ?? "";
  return [...written, ...images].sort(
    (a, b) =>
      sortKeyOf(a).localeCompare(sortKeyOf(b)) || b.name.localeCompare(a.name, "en", { numeric: true }),
  );
}
