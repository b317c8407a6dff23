import type { RootFiles } from "../../system/files/root-files.ts";

/** Whether a system reads a setting from Debian's file in /etc/default, from systemd's, or from both. */
export function conventionsOf(
  files: RootFiles,
  debianFile: string,
  systemdFile: string,
): { debian: boolean; systemd: boolean } {
  const isDebian = files.exists("/etc/debian_version") || files.exists(debianFile);
  const isOneFile = files.locate(debianFile) === files.locate(systemdFile);
  const systemd =
    !isOneFile && (files.exists(systemdFile) || (!isDebian && files.exists("/usr/lib/systemd/systemd")));
  return { debian: isDebian || !systemd, systemd };
}
