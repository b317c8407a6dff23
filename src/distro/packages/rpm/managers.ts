import type { PackageManager } from "../database.ts";
import { foldersNamedIn } from "../repositories.ts";

export const dnf: PackageManager = {
  command: "dnf",
  defaultCommands: { refresh: "dnf makecache -y", add: "dnf install -y", remove: "dnf remove -y" },
  settings: ["dnf", "yum.repos.d", "pki/rpm-gpg"],
  stateFolders: ["/var/lib/dnf", "/var/lib/alternatives"],
  workFolders: ["/var/log"],
  cacheFolders: ["/var/cache/dnf", "/var/cache/libdnf5"],
  localRepositories: (root) => foldersNamedIn(root, ["/etc/yum.repos.d"]),
};

export const zypper: PackageManager = {
  command: "zypper",
  defaultCommands: {
    refresh: "zypper --non-interactive refresh",
    add: "zypper --non-interactive install",
    remove: "zypper --non-interactive remove --clean-deps",
  },
  settings: ["zypp"],
  stateFolders: ["/var/lib/zypp", "/var/lib/alternatives"],
  workFolders: ["/var/log"],
  cacheFolders: ["/var/cache/zypp"],
  localRepositories: (root) =>
    foldersNamedIn(root, ["/etc/zypp/repos.d"], /\b(?:file|dir):(?:\/\/)?(\/\S*)/g),
};
