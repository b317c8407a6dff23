import type { RootFiles } from "../../system/files/root-files.ts";

/** Whether a system reads a setting from Debian's file in /etc/default, from systemd's, or from both. */
export function conventionsOf(
  files: RootFiles,
  debianFile: string,
  systemdFile: string,
): { debian: boolean; systemd: boolean } {
  const isDebian = files.exists("/etc/debian_version") || files.exists(debianFile);
  // Where one is a symlink to the other, it is written once, as Debian's.
  const isOneFile = files.locate(debianFile) === files.locate(systemdFile);
  if (isOneFile) {
    return { debian: true, systemd: false };
  }
  const systemd = files.exists(systemdFile) || (!isDebian && files.exists("/usr/lib/systemd/systemd"));
  return { debian: isDebian || !systemd, systemd };
}
