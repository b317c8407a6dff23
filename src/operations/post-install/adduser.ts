import { statSync } from "node:fs";
import { InstallerError } from "../../core/errors.ts";
import { LONG_TIMEOUT_SECONDS } from "../../system/exec/run.ts";
import type { Target } from "../../system/exec/target.ts";
import { definePostOperation } from "../operation.ts";
import { secret } from "../parameters.ts";
import { parseGroups, parsePasswd, type User } from "./accounts.ts";

const accountName = {
  type: "string",
  title: "an account name: up to 32 letters, digits and `_.-`, not starting with `-`",
  pattern: "^(?![0-9]+$)(?!\\.\\.?$)[A-Za-z0-9_.][A-Za-z0-9_.@-]{0,31}\\$?$",
} as const;

const id = { type: "integer", title: "a whole number from 0", minimum: 0, maximum: 2 ** 32 - 2 } as const;

/** The range of ordinary users, as login.defs has it by default. */
const UID_MIN = 1000;
const UID_MAX = 60_000;

export const adduser = definePostOperation({
  name: "adduser",
  description:
    "Adds a user with the shell `/bin/bash` and a home directory. One that exists already is kept; " +
    "what its former owner has in it is handed to the user, who gets that owner's ID if it is free.",
  parameters: {
    type: "object",
    properties: {
      name: { ...accountName, description: "The login name." },
      fullName: {
        type: "string",
        title: "one line of text without a colon",
        pattern: "^[^\\u0000-\\u001f:]*$",
        description: "The full name.",
      },
      groups: { type: "array", items: accountName, description: "Further groups, which must exist." },
      password: { ...secret, description: "Without one, or with an empty one, there is no password login." },
      uid: { ...id, description: "The user's ID." },
      gid: {
        ...id,
        description: "The primary group's ID. If no group has it, one is made with the user's name.",
      },
    },
    required: ["name", "fullName", "groups"],
    additionalProperties: false,
  },
  changes: "adds a user",
  targetTools: ({ password }) => ["useradd", ...(password && !password.knownToBeEmpty ? ["chpasswd"] : [])],
  async plan({ name, groups, uid, gid }, { system, earlier, refuseOrWarn }) {
    const imageUsers = parsePasswd(await system?.read("/etc/passwd"));
    const imageGroups = parseGroups(await system?.read("/etc/group"));
    const isAddedEarlier = (account: string): boolean => earlier.some((step) => step.name === account);
    // useradd makes a group with the name of each new user.
    const hasGroup = (account: string): boolean =>
      imageGroups.some((group) => group.name === account) || isAddedEarlier(account);
    const hasUid = (wanted: number): boolean =>
      imageUsers.some((user) => user.uid === String(wanted)) || earlier.some((step) => step.uid === wanted);
    const refuse = (message: string): void =>
      refuseOrWarn(new InstallerError("recipe", `the system ${message}`));

    if (imageUsers.some((user) => user.name === name) || isAddedEarlier(name)) {
      refuse(`already has a user ${name}`);
    } else if (hasGroup(name) && !imageGroups.some((group) => group.gid === String(gid))) {
      refuse(`already has a group ${name}; give its gid`);
    }
    if (uid !== undefined && hasUid(uid)) {
      refuse(`already has a user with the uid ${uid}`);
    }
    const missingGroups = imageGroups.length > 0 ? groups.filter((group) => !hasGroup(group)) : [];
    if (missingGroups.length > 0) {
      refuse(`has no group ${missingGroups.join(", ")}`);
    }
  },
  async apply({ name, fullName, groups, password, uid: requestedUid, gid }, { target }) {
    const uid = requestedUid ?? uidOfKeptHome(target, name) ?? uidAvoidingKeptHomes(target);
    if (gid !== undefined && !hasGid(target, gid)) {
      await target.run(["groupadd", "--gid", String(gid), name]);
    }

    const options = ["--create-home", "--shell", "/bin/bash", "--comment", fullName];
    if (groups.length > 0) {
      options.push("--groups", groups.join(","));
    }
    if (uid !== undefined) {
      options.push("--uid", String(uid));
    }
    if (gid !== undefined) {
      options.push("--gid", String(gid));
    }
    await target.run(["useradd", ...options, name]);

    if (password?.reveal()) {
      await target.run(["chpasswd"], { input: `${name}:${password.reveal()}\n` });
    }
    await chownHome(target, name);
  },
});

function usersOf(target: Target): User[] {
  return parsePasswd(target.files.read("/etc/passwd"));
}

function isUidFree(target: Target, uid: number): boolean {
  return !usersOf(target).some((user) => user.uid === String(uid));
}

function hasGid(target: Target, gid: number): boolean {
  return parseGroups(target.files.read("/etc/group")).some((group) => group.gid === String(gid));
}

/** The owner of an existing /home/NAME, if a new user can take that ID. The files there then need no chown. */
function uidOfKeptHome(target: Target, name: string): number | undefined {
  const uid = statSync(target.files.locate(`/home/${name}`), { throwIfNoEntry: false })?.uid ?? 0;
  return uid >= UID_MIN && uid < UID_MAX && isUidFree(target, uid) ? uid : undefined;
}

/**
 * The first free ID that owns no directory in /home, since useradd's own choice could be the owner of somebody
 * else's kept home. Returns undefined where useradd can choose safely.
 */
function uidAvoidingKeptHomes(target: Target): number | undefined {
  const owners = target.files.list("/home").flatMap((name) => uidOfKeptHome(target, name) ?? []);
  if (owners.length === 0) {
    return undefined;
  }
  let uid = UID_MIN;
  while (owners.includes(uid) || !isUidFree(target, uid)) {
    uid++;
  }
  return uid;
}

/** Gives the user what the former owner has in the home, which may be from an earlier system or made by root in a step. */
async function chownHome(target: Target, name: string): Promise<void> {
  const { uid, gid, home } = usersOf(target).find((user) => user.name === name) ?? {};
  const former = home ? statSync(target.files.locate(home), { throwIfNoEntry: false }) : undefined;
  if (!home || !former) {
    return;
  }
  const chown = (path: string, from: string, to: string): Promise<unknown> =>
    target.run(["chown", "--recursive", "--no-dereference", `--from=${from}`, to, path], {
      seconds: LONG_TIMEOUT_SECONDS,
    });

  // If the home is a symlink to a directory of root's, it is not followed: that could be a system directory.
  if (former.uid === 0) {
    await chown(home, "0", `${uid}:${gid}`);
    return;
  }
  const followedHome = `${home}/.`;
  if (String(former.uid) !== uid) {
    await chown(followedHome, String(former.uid), String(uid));
  }
  if (String(former.gid) !== gid) {
    await chown(followedHome, `${uid}:${former.gid}`, `:${gid}`);
  }
}
