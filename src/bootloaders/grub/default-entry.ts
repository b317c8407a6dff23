// Follows GRUB's menu to the kernel that it starts, as far as that can be told without running it.

import { posix } from "node:path";
import type { DefaultEntry, MenuVolume } from "../bootloader.ts";
import { commandsIn } from "./script.ts";

/** A menu may load another, as the A/B menu loads a root's. */
const MAX_NESTED_MENUS = 4;
const LOADS_KERNEL = /^linux(16|efi)?$/;
const LOADS_INITRAMFS = /^initrd(16|efi)?$/;
/** Commands that hand over to another loader or a hypervisor. */
const LEADS_ELSEWHERE = /^(chainloader|multiboot2?|syslinux_\w+)$/;

const broken = (reason: string): DefaultEntry => ({ kind: "broken", reason });
const unknown = (reason: string): DefaultEntry => ({ kind: "unknown", reason });

export function defaultEntry(volume: MenuVolume): DefaultEntry | undefined {
  const folder = ["grub", "grub2"]
    .map((name) => posix.join(volume.bootFolder, name))
    .find((path) => volume.has(path));
  return folder === undefined ? undefined : followMenu(volume, folder, `${folder}/grub.cfg`, 0);
}

function followMenu(volume: MenuVolume, prefix: string, path: string, depth: number): DefaultEntry {
  const text = volume.read(path);
  if (text === undefined) {
    return broken(`its menu ${path} is missing`);
  }
  const commands = commandsIn(text);
  const foreign = commands.find(([name = ""]) => name === "blscfg" || name === "bls_import");
  if (foreign) {
    return unknown(`${path} takes its entries from other files, with ${foreign[0]}`);
  }
  const body = bodyOfDefault(commands);
  if (!body) {
    return unknown(`${path} picks its default by a name, or in a submenu`);
  }
  if (mayLeaveVolume(body, volume)) {
    return unknown(`${path} loads its kernel from another volume`);
  }

  const [command, ...args] =
    body.find(
      ([name = ""]) => LOADS_KERNEL.test(name) || LEADS_ELSEWHERE.test(name) || name === "configfile",
    ) ?? [];
  if (command === undefined) {
    const loadsOthers = commands.some(([name]) => name === "source") && volume.has(`${prefix}/custom.cfg`);
    return loadsOthers
      ? unknown(`${path} has only the entries of custom.cfg`)
      : broken(`its menu ${path} starts no kernel`);
  }
  const initramfs = body.find(([name = ""]) => LOADS_INITRAMFS.test(name))?.slice(1) ?? [];
  const [file = "", ...initramfsFiles] = [args[0] ?? "", ...initramfs].map((word) =>
    word.replace(/^\$(prefix|\{prefix\})(?=\/)/, () => prefix),
  );
  if (LEADS_ELSEWHERE.test(command) || [file, ...initramfsFiles].some((word) => !/^\/[^$]*$/.test(word))) {
    return unknown(`${path} starts ${[command, file].join(" ")}`);
  }
  // Without a search, the volume is whichever an earlier stage of GRUB chose, which might be one with /boot at its top.
  if (!body.some(isSearch) && !volume.has(file) && volume.has(posix.join(volume.bootFolder, file))) {
    return unknown(`${path} names ${file} as if /boot were a volume of its own`);
  }
  if (command !== "configfile") {
    return { kind: "linux", kernel: file, initramfs: initramfsFiles, kargs: args.slice(1) };
  }
  return depth < MAX_NESTED_MENUS
    ? followMenu(volume, prefix, file, depth + 1)
    : broken(`its menu ${path} loads itself`);
}

const isSearch = ([name = ""]: readonly string[]): boolean => name.startsWith("search");

/** A search by UUID is the only command that shows which volume an entry's paths are on. */
function mayLeaveVolume(body: readonly string[][], { uuid }: MenuVolume): boolean {
  const searches = body.filter(isSearch);
  return searches.length > 0
    ? searches.some((words) => !words.includes(uuid))
    : body.some(([name, arg]) => name === "set" && arg?.startsWith("root="));
}

/** The commands of the default entry, or all of them in a script without entries. Undefined if it cannot be picked. */
function bodyOfDefault(commands: readonly string[][]): string[][] | undefined {
  const entries: { isSubmenu: boolean; body: string[][] }[] = [];
  let depth = 0;
  let isInEntry = false;
  for (const words of commands) {
    const [name] = words;
    if (depth === 0 && name !== "{") {
      isInEntry = name === "menuentry" || name === "submenu";
      // grub-mkconfig adds this one under a condition, and always after the kernels.
      if (isInEntry && !words.includes("uefi-firmware")) {
        entries.push({ isSubmenu: name === "submenu", body: [] });
      }
    }
    depth += Number(name === "{") - Number(name === "}");
    if (depth > 0 && isInEntry) {
      entries.at(-1)?.body.push(words);
    }
  }
  if (entries.length === 0) {
    // grub-mkconfig's header searches for its font, which says nothing of a menu that starts no kernel.
    const startsSomething = commands.some(([name = ""]) => LOADS_KERNEL.test(name) || name === "configfile");
    return startsSomething ? [...commands] : [];
  }

  // A default that is a variable, such as the saved entry, is empty at the first boot, which means the first entry.
  const defaults = commands.flatMap(([name, arg = ""]) =>
    name === "set" && /^default=[^$]+$/.test(arg) ? [arg.slice("default=".length)] : [],
  );
  const entry = entries[Number(defaults[0] ?? 0)];
  return entry && !entry.isSubmenu ? entry.body : undefined;
}
