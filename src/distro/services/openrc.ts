// The service manager of Alpine and Gentoo, which Debian also offers. A runlevel is a folder of links to scripts.

import { viewOfRoot } from "../../sources/index/system-files.ts";
import type { ServiceManager, SystemView } from "./manager.ts";
import { systemd } from "./systemd.ts";

const RUNLEVELS = "/etc/runlevels";
const BOOT_RUNLEVELS = ["sysinit", "boot", "default"];

/** A recipe may be written for systemd's images too. */
function fullName(service: string): string {
  return service.replace(/\.service$/, "");
}

function isEnabled(system: SystemView, service: string): boolean {
  return BOOT_RUNLEVELS.some((runlevel) => system.has(`${RUNLEVELS}/${runlevel}/${fullName(service)}`));
}

export const openrc: ServiceManager = {
  name: "OpenRC",
  actions: ["enable", "disable"],
  // systemd's files may be there only as a dependency. Then inittab shows that another init starts the system.
  runs: (system) => system.hasCommand("rc-update") && (system.has("/etc/inittab") || !systemd.runs(system)),
  fullName,
  hasService: (system, service) => system.has(`/etc/init.d/${fullName(service)}`),
  isEnabled,

  change(_, { files }, action, service) {
    const name = fullName(service);
    if (action === "disable") {
      const isFolder = (entry: string): boolean =>
        viewOfRoot(files).info(`${RUNLEVELS}/${entry}`)?.type === "directory";
      for (const runlevel of files.list(RUNLEVELS).filter(isFolder)) {
        files.remove(`${RUNLEVELS}/${runlevel}/${name}`);
      }
    } else if (!isEnabled(viewOfRoot(files), name)) {
      files.symlink(`${RUNLEVELS}/default/${name}`, `/etc/init.d/${name}`);
    }
  },
};
