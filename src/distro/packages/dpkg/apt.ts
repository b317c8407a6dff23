import type { PackageManager } from "../database.ts";
import { foldersNamedIn } from "../repositories.ts";

export const apt: PackageManager = {
  command: "apt-get",
  defaultCommands: {
    refresh: "apt-get update",
    add: "apt-get install -y",
    remove: "apt-get remove -y --autoremove",
  },
  settings: ["apt"],
  environment: { DEBIAN_FRONTEND: "noninteractive" },
  // Status 101 tells invoke-rc.d that the action is forbidden.
  serviceBlocker: { path: "/usr/sbin/policy-rc.d", script: "#!/bin/sh\nexit 101\n" },
  stateFolders: [
    "/var/lib/apt",
    "/var/lib/ucf",
    "/var/lib/pam",
    "/var/lib/systemd/deb-systemd-helper-enabled",
    "/var/cache/debconf",
  ],
  workFolders: ["/var/cache/apt/archives/partial", "/var/log/apt"],
  cacheFolders: ["/var/lib/apt/lists", "/var/cache/apt"],
  localRepositories: (root) =>
    foldersNamedIn(
      root,
      ["/etc/apt/sources.list", "/etc/apt/sources.list.d"],
      /\b(?:file|copy):(?:\/\/)?(\/\S*)/g,
    ),
};
