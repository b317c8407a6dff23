import type { PackageManager } from "../database.ts";

export const apt: PackageManager = {
  command: "apt-get",
  defaultCommands: {
    refresh: "apt-get update",
    add: "apt-get install -y",
    remove: "apt-get remove -y --autoremove",
  },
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

  localRepositories(root) {
    const dropIns = root.list("/etc/apt/sources.list.d").map((name) => `/etc/apt/sources.list.d/${name}`);
    // A path with entries is a directory, which cannot be read as a file.
    const files = ["/etc/apt/sources.list", ...dropIns].filter((path) => root.list(path).length === 0);
    const text = files.map((path) => root.read(path) ?? "").join("\n");
    const uris = text.replace(/#.*/g, "").matchAll(/\b(?:file|copy):(?:\/\/)?(\/\S*)/g);
    return [...new Set([...uris].map(([, path = ""]) => path))];
  },
};
