// The programs that keep /etc/resolv.conf, and the plain file for a system that has none.

import { lstatSync } from "node:fs";
import type { RootFiles } from "../../system/files/root-files.ts";
import type { SystemView } from "../services/manager.ts";

const RESOLV_CONF = "/etc/resolv.conf";

export interface Resolver {
  /** The service to enable. */
  readonly service?: string;
  /** Where /etc/resolv.conf must lead. Absent if the program writes that file itself. */
  readonly link?: string;
}

export const RESOLVED = {
  service: "systemd-resolved",
  link: "/run/systemd/resolve/stub-resolv.conf",
} as const satisfies Resolver;

/** Debian's resolvconf, or openresolv. They are known by their settings, since systemd-resolved has the command too. */
export function resolvconfIn(system: SystemView): Resolver | undefined {
  if (!system.hasCommand("resolvconf")) {
    return undefined;
  }
  if (system.has("/etc/resolvconf/interface-order")) {
    return { link: "/run/resolvconf/resolv.conf" };
  }
  return system.has("/etc/resolvconf.conf") ? {} : undefined;
}

export function linkResolvConf(files: RootFiles, { link }: Resolver): void {
  if (link) {
    files.symlink(RESOLV_CONF, `..${link}`);
  }
}

/** Writes a plain file. The image's name servers stay only if none are given, and its options always do. */
export function writeResolvConf(files: RootFiles, dns: readonly string[], search: readonly string[]): void {
  // Nothing would keep the target of a link up to date.
  if (lstatSync(files.locateEntry(RESOLV_CONF), { throwIfNoEntry: false })?.isSymbolicLink()) {
    files.remove(RESOLV_CONF);
  }
  const isReplaced = (line: string): boolean =>
    (dns.length > 0 && /^nameserver\s/.test(line)) || (search.length > 0 && /^(search|domain)\s/.test(line));
  files.editLines(RESOLV_CONF, (lines) => [
    ...lines.filter((line) => !isReplaced(line)),
    ...[...new Set(dns)].map((address) => `nameserver ${address}`),
    ...(search.length > 0 ? [`search ${[...new Set(search)].join(" ")}`] : []),
  ]);
}
