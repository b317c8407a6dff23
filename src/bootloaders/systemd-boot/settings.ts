// How a system's kernels are prepared for systemd-boot. It lies in /etc, so an upgrade carries it over.

import { parseJsonObject } from "../../core/json.ts";
import { checkVersion } from "../../core/version.ts";
import { KERNEL_CMDLINE } from "../../distro/adaptations/settings-files.ts";
import type { RootFiles } from "../../system/files/root-files.ts";

const SETTINGS = "/etc/abroot/systemd-boot.json";
const VERSION = 1;

export interface LoaderSettings {
  /** Each kernel becomes a unified kernel image. */
  readonly uki: boolean;
  /** Those images and the loader are signed with the owner's key. */
  readonly signed: boolean;
}

export function hasLoaderSettings(system: RootFiles): boolean {
  return system.exists(SETTINGS);
}

export function readLoaderSettings(system: RootFiles): LoaderSettings {
  const text = system.read(SETTINGS);
  if (text === undefined) {
    return { uki: false, signed: false };
  }
  const { version, uki, signed } = parseJsonObject(text);
  checkVersion(SETTINGS, version, VERSION);
  return { uki: uki === true, signed: signed === true };
}

export function writeLoaderSettings(system: RootFiles, settings: LoaderSettings): void {
  system.write(SETTINGS, `${JSON.stringify({ version: VERSION, ...settings })}\n`);
}

/** As kernel-install reads it: all lines but comments. */
export function readCmdline(system: RootFiles): string {
  const lines = (system.read(KERNEL_CMDLINE) ?? "").split("\n");
  return lines
    .filter((line) => !line.startsWith("#"))
    .join(" ")
    .trim();
}

export function writeCmdline(system: RootFiles, ...parts: string[]): void {
  system.write(KERNEL_CMDLINE, `${parts.filter(Boolean).join(" ")}\n`);
}
