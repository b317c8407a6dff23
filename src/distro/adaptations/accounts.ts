// The live medium's user, and other ways into the system that need no secret of its owner's.

import { posix } from "node:path";
import type { SystemFiles } from "../../sources/index/system-files.ts";
import type { Adaptation, ImageWarning, Situation } from "./adaptation.ts";
import { type Edit, removals } from "./edits.ts";
import { GREETD_SETTINGS, greetdAutologinUser, withoutGreetdAutologin } from "./greetd.ts";
import {
  assignedValue,
  filesIn,
  filesWithLine,
  lineEdits,
  linesOf,
  pathsMatching,
  present,
  recipeRuns,
  someOf,
  wordsOf,
} from "./reading.ts";

/** No password, live-config's "live", and casper's empty one. */
const PUBLIC_PASSWORDS = ["", "8Ab05sVQ4LLps", "U6aMy0wojraho"];
const ACCOUNT_PROGRAMS = ["userdel", "deluser", "usermod", "passwd", "chpasswd"];
const AUTOLOGIN =
  /^\s*(autologin(-user)?|AutomaticLogin|TimedLogin|User|DISPLAYMANAGER_AUTOLOGIN)\s*=\s*["']?[^\s"']|^\s*ExecStart=.*\s(--autologin|-a)[\s=]/;

interface Account {
  readonly name: string;
  readonly home: string;
  /** Anybody can log in as it. */
  readonly isOpen: boolean;
}

async function accountsIn(image: SystemFiles): Promise<Account[]> {
  const recordsOf = async (path: string): Promise<string[][]> =>
    (await linesOf(image, path)).map((line) => line.split(":"));
  const hashes = new Map((await recordsOf("/etc/shadow")).map(([name, hash]) => [name, hash]));
  const withShell = (await recordsOf("/etc/passwd")).filter(
    ([name = "", , , , , , shell]) =>
      /^\w/.test(name) && shell !== undefined && !/\/(nologin|false|sync)$/.test(shell),
  );
  return withShell.map(([name = "", password, , , , home = ""]) => {
    const hash = password === "x" ? hashes.get(name) : password;
    return { name, home, isOpen: hash !== undefined && PUBLIC_PASSWORDS.includes(hash) };
  });
}

/** The names that the image's live tools give their user. */
async function liveUserNames(image: SystemFiles): Promise<string[]> {
  const names = ["live", "liveuser"];
  const liveConfig = [
    ...present(image, ["/etc/live/config.conf"]),
    ...filesIn(image, "/etc/live/config.conf.d"),
  ];
  for (const path of liveConfig) {
    names.push(assignedValue(await linesOf(image, path), "LIVE_USERNAME") ?? "");
  }
  if (image.hasCommand("live-config")) {
    names.push("user");
  }
  names.push(assignedValue(await linesOf(image, "/etc/casper.conf"), "USERNAME") ?? "");
  return names.filter((name) => name !== "root");
}

/** The settings of getty and of the display managers. */
function loginSettings(image: SystemFiles): string[] {
  const gettyDropIns = pathsMatching(image, [
    { folder: "/etc/systemd/system", name: /getty.*\.service\.d$/ },
  ]);
  const folders = [
    "/etc/gdm",
    "/etc/gdm3",
    "/etc/lightdm",
    "/etc/lightdm/lightdm.conf.d",
    "/etc/lxdm",
    "/etc/sddm.conf.d",
  ];
  return [
    ...present(image, ["/etc/sddm.conf", "/etc/sysconfig/displaymanager"]),
    ...[...folders, ...gettyDropIns].flatMap((folder) => filesIn(image, folder, /\.conf$/)),
  ];
}

function sudoSettings(image: SystemFiles): string[] {
  return [...present(image, ["/etc/sudoers"]), ...filesIn(image, "/etc/sudoers.d", /^(?!README$)/)];
}

function isLeftToRecipe(situation: Situation, { name }: Account): boolean {
  const setsRootPassword =
    name === "root" && situation.commands.some((line) => line.startsWith("root-password "));
  return setsRootPassword || recipeRuns(situation, ACCOUNT_PROGRAMS, name);
}

/** An account with the live user's name and a password of its own is somebody's, and stays. */
export const liveUser: Adaptation = {
  name: "live-user",
  async examine(image, situation) {
    const open = (await accountsIn(image)).filter(
      (account) => account.isOpen && !isLeftToRecipe(situation, account),
    );
    const liveNames = open.length > 0 ? await liveUserNames(image) : [];
    const accounts = open.filter(({ name }) => liveNames.includes(name));
    if (accounts.length === 0) {
      return {};
    }

    const names = accounts.map(({ name }) => name);
    const homes = accounts.filter(({ name, home }) => home === `/home/${name}` && image.info(home));
    const ownFiles = names.flatMap((name) => [`/var/lib/AccountsService/users/${name}`, `/var/mail/${name}`]);
    return {
      edits: [
        ...(await accountTableEdits(image, names)),
        ...(await privilegeEdits(image, names)),
        ...removals(present(image, ownFiles)),
        ...homes.map(({ home }): Edit => ({ kind: "remove-folder", path: home })),
      ],
    };
  },
};

async function accountTableEdits(image: SystemFiles, names: readonly string[]): Promise<Edit[]> {
  const purpose = `remove ${someOf(names)}`;
  const isTheirs = (line: string): boolean => names.includes(line.split(":")[0] ?? "");
  const userTables = ["/etc/passwd", "/etc/shadow", "/etc/subuid", "/etc/subgid"];
  const withoutMembers = (list: string): string =>
    list
      .split(",")
      .filter((member) => !names.includes(member))
      .join(",");
  return [
    ...(await lineEdits(image, userTables, purpose, (line) => (isTheirs(line) ? undefined : line))),
    ...(await lineEdits(image, ["/etc/group", "/etc/gshadow"], purpose, (line) => {
      const [group, password, ...lists] = line.split(":");
      return isTheirs(line) ? undefined : [group, password, ...lists.map(withoutMembers)].join(":");
    })),
  ];
}

/** A later user of the same name must not inherit these. */
async function privilegeEdits(image: SystemFiles, names: readonly string[]): Promise<Edit[]> {
  const logsThemIn = (line: string): boolean =>
    AUTOLOGIN.test(line) && wordsOf(line).some((word) => names.includes(word));
  const purpose = "log nobody in by itself";
  const autologin = await lineEdits(image, loginSettings(image), purpose, (line) => {
    if (!logsThemIn(line)) {
      return line;
    }
    // A getty needs its command. `-f` among login's options would skip the password of whoever types a name.
    return line.includes("ExecStart=")
      ? line.replace(/\s(--autologin|-a)[\s=]+\S+/, "").replace(/(?<=['"\s])-f /, "")
      : undefined;
  });
  const greetdUser = greetdAutologinUser(await linesOf(image, GREETD_SETTINGS));
  if (greetdUser && names.includes(greetdUser)) {
    autologin.push({ kind: "lines", path: GREETD_SETTINGS, purpose, change: withoutGreetdAutologin });
  }
  const sudo = await lineEdits(image, sudoSettings(image), `take sudo from ${someOf(names)}`, (line) =>
    names.includes(line.trim().split(/\s/)[0] ?? "") && !line.endsWith("\\") ? undefined : line,
  );
  const polkitRules = present(image, [
    "/usr/share/polkit-1/rules.d/sudo_on_live.rules",
    "/var/lib/polkit-1/localauthority/10-vendor.d/10-live-cd.pkla",
    "/etc/polkit-1/rules.d/49-nopasswd_global.rules",
  ]);
  return [...autologin, ...sudo, ...removals(polkitRules)];
}

/** Any of these may be the only way into the machine, so they are only named. */
export const openAccounts: Adaptation = {
  name: "open-accounts",
  async examine(image, situation) {
    const accounts = await accountsIn(image);
    const open = accounts.filter((account) => account.isOpen && !isLeftToRecipe(situation, account));
    const homes = new Set(accounts.map(({ home }) => posix.resolve("/", home)));
    const keyFiles = [...homes]
      .flatMap((home) =>
        ["authorized_keys", "authorized_keys2"].map((name) => posix.join(home, ".ssh", name)),
      )
      .filter((path) => image.info(path)?.size);
    const privateKeys = [...homes].flatMap((home) => filesIn(image, posix.join(home, ".ssh"), /^id_\w+$/));
    const autologin = await filesWithLine(image, loginSettings(image), AUTOLOGIN);
    if (greetdAutologinUser(await linesOf(image, GREETD_SETTINGS))) {
      autologin.push(GREETD_SETTINGS);
    }
    const sudo = await filesWithLine(image, sudoSettings(image), /NOPASSWD:\s*ALL\s*$/);

    const warnings: ImageWarning[] = [];
    const warn = (found: readonly string[], message: string, cure: string): void => {
      if (found.length > 0) {
        warnings.push({ message: `${message} ${someOf(found)}`, cure });
      }
    };
    const names = open.map(({ name }) => name);
    warn(names, "the image has no password, or a well-known one, for", "set one, or lock the account");
    warn(keyFiles, "the image lets in whoever holds a key in", "remove the keys that are not yours");
    warn(privateKeys, "every machine from this image shares the private key in", "remove it from the image");
    warn(
      autologin,
      "the image logs a user in without a password, by",
      "remove the setting, unless it is meant",
    );
    warn(sudo, "the image allows sudo without a password, by", "remove the rule, unless it is meant");
    return { warnings };
  },
};
