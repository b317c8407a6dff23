// Tells which folders of an ESP hold this system's GRUB.

import type { Esp, LoaderSite } from "../../updates.ts";
import { builtInFolderOf, type EfiPlatform } from "../efi.ts";
import { ownPrefixIn } from "./prefixes.ts";
import { readProgram, shimVersionOf } from "./versions.ts";

/** The script beside a signed GRUB, which cannot have its prefix built in. */
export const PREFIX_SCRIPT = "grub.cfg";
const STAGED_NAME = /^abroot-[0-9a-f]{8}-(signed|removable|unsigned)$/i;

/** A distribution signs one GRUB that has its folder built in, and another for removable media. */
export type Build = "signed" | "removable" | "unsigned";

export interface GrubFolder {
  /** As in `/EFI/debian`. */
  readonly path: string;
  /** `fallback` is EFI/BOOT, and `staged` is a folder that an update made for its trial. */
  readonly kind: "named" | "fallback" | "staged";
  /** The name of the program that the firmware starts. */
  readonly program: string;
  readonly prefix: string;
  readonly build: Build;
  readonly shimVersion: string | undefined;
}

export function stagedPath(trialId: string, build: Build): string {
  return `/EFI/abroot-${trialId}-${build}`;
}

/** EFI/BOOT comes first, since it is recognised by the other folders, and so must be replaced before them. */
export function ownFolders(site: LoaderSite, esp: Esp, platform: EfiPlatform): GrubFolder[] {
  const folders = esp.files.list("/EFI").flatMap((name) => readFolder(site, esp, platform, name) ?? []);
  const others = folders.filter(({ kind }) => kind !== "fallback");
  const programOf = ({ path, program }: GrubFolder): string | undefined =>
    readProgram(esp.files, `${path}/${program}`);
  // Another system may have put its shim there, and left this one's other files beside it.
  const isStillOwn = (fallback: GrubFolder): boolean =>
    !others.some(({ kind }) => kind === "named") || others.map(programOf).includes(programOf(fallback));
  return [...folders.filter((folder) => folder.kind === "fallback" && isStillOwn(folder)), ...others];
}

function readFolder(
  site: LoaderSite,
  { files, device }: Esp,
  { suffix }: EfiPlatform,
  name: string,
): GrubFolder | undefined {
  const path = `/EFI/${name}`;
  const kind = kindOf(name);
  const grubName = `grub${suffix}.efi`;
  const programs =
    kind === "fallback" ? [`BOOT${suffix.toUpperCase()}.EFI`] : [`shim${suffix}.efi`, grubName];
  const program = programs.find((candidate) => files.exists(`${path}/${candidate}`));
  if (!program) {
    return undefined;
  }

  const first = readProgram(files, `${path}/${program}`);
  const shimVersion = shimVersionOf(first);
  const grub = shimVersion ? readProgram(files, `${path}/${grubName}`) : first;
  if (!grub?.includes("grub rescue>")) {
    return undefined;
  }
  const build = buildOf(grub);
  const pointer = build === "unsigned" ? grub : (files.read(`${path}/${PREFIX_SCRIPT}`) ?? "");
  const prefix = ownPrefixIn(site, pointer, device.disk);
  return prefix === undefined ? undefined : { path, kind, program, prefix, build, shimVersion };
}

/** A signed GRUB has a script built in that looks for the one beside it. */
function buildOf(grub: string): Build {
  if (!grub.includes("source $cmdpath/grub.cfg")) {
    return "unsigned";
  }
  return builtInFolderOf(grub) ? "signed" : "removable";
}

function kindOf(name: string): GrubFolder["kind"] {
  if (name.toUpperCase() === "BOOT") {
    return "fallback";
  }
  return STAGED_NAME.test(name) ? "staged" : "named";
}
