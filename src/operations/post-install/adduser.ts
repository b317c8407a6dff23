import { statSync } from "node:fs";
import { InstallerError } from "../../core/errors.ts";
import { LONG_TIMEOUT } from "../../system/exec/run.ts";
import type { Target } from "../../system/exec/target.ts";
import { definePostOperation } from "../operation.ts";
import { secret } from "../parameters.ts";

const accountName = {
  type: "string",
  title: "an account name: up to 32 letters, digits and `_.-`, not starting with `-`",
  pattern: "^(?![0-9]+$)(?!\\.\\.?$)[A-Za-z0-9_.][A-Za-z0-9_.@-]{0,31}\\$?$",
} as const;

const id = { type: "integer", title: "a whole number from 0", minimum: 0, maximum: 2 ** 32 - 2 } as const;

const [FIRST_UID, LAST_UID] = [1000, 60_000];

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
    const [users, known] = [
      records(await system?.read("/etc/passwd")),
      records(await system?.read("/etc/group")),
    ];
    const hasGroup = (group: string): boolean =>
      known.some(([other]) => other === group) || earlier.some((step) => step.name === group);
    const fail = (message: string): void =>
      refuseOrWarn(new InstallerError("recipe", `the system ${message}`));
    if (users.some(([other]) => other === name) || earlier.some((step) => step.name === name)) {
      fail(`already has a user ${name}`);
    } else if (hasGroup(name) && !known.some(([, , other]) => other === String(gid))) {
      fail(`already has a group ${name}; give its gid`);
    }
    if (
      uid !== undefined &&
      (users.some(([, , other]) => other === String(uid)) || earlier.some((step) => step.uid === uid))
    ) {
      fail(`already has a user with the uid ${uid}`);
    }
    const unknown = known.length > 0 ? groups.filter((group) => !hasGroup(group)) : [];
    if (unknown.length > 0) {
      fail(`has no group ${unknown.join(", ")}`);
    }
  },
  async apply({ name, fullName, groups, password, uid: given, gid }, { target }) {
    const uid = given ?? formerId(target, name) ?? idBesideKeptHomes(target);
    if (gid !== undefined && !findRecord(target, "/etc/group", 2, String(gid))) {
      await target.run(["groupadd", "--gid", String(gid), name]);
    }
    await target.run([
      ...["useradd", "--create-home", "--shell", "/bin/bash", "--comment", fullName],
      ...(groups.length > 0 ? ["--groups", groups.join(",")] : []),
      ...(uid === undefined ? [] : ["--uid", String(uid)]),
      ...(gid === undefined ? [] : ["--gid", String(gid)]),
      name,
    ]);
    if (password?.reveal()) {
      await target.run(["chpasswd"], { input: `${name}:${password.reveal()}\n` });
    }
    await handOverHome(target, name);
  },
});

function records(text: string | undefined): string[][] {
  return text?.split("\n").map((line) => line.split(":")) ?? [];
}

function findRecord(target: Target, file: string, column: number, value: string): string[] | undefined {
  return records(target.files.read(file)).find((fields) => fields[column] === value);
}

/** With the ID that a kept home has, its files need not change. */
function formerId(target: Target, name: string): number | undefined {
  const uid = statSync(target.files.locate(`/home/${name}`), { throwIfNoEntry: false })?.uid ?? 0;
  return uid >= FIRST_UID && uid < LAST_UID && isFree(target, uid) ? uid : undefined;
}

/** useradd's own choice could be the owner of somebody else's kept home. */
function idBesideKeptHomes(target: Target): number | undefined {
  const owners = target.files.list("/home").flatMap((name) => formerId(target, name) ?? []);
  if (owners.length === 0) {
    return undefined;
  }
  let uid = FIRST_UID;
  while (owners.includes(uid) || !isFree(target, uid)) {
    uid++;
  }
  return uid;
}

function isFree(target: Target, uid: number): boolean {
  return !findRecord(target, "/etc/passwd", 2, String(uid));
}

/** The home directory may be from an earlier system, or made by earlier steps as root. */
async function handOverHome(target: Target, name: string): Promise<void> {
  const [, , uid, gid, , home] = findRecord(target, "/etc/passwd", 0, name) ?? [];
  const stats = home ? statSync(target.files.locate(home), { throwIfNoEntry: false }) : undefined;
  if (!home || !stats) {
    return;
  }
  // A link is followed only to a user's folder: root's could be anything.
  const top = stats.uid === 0 ? home : `${home}/.`;
  const chown = (from: string, to: string): Promise<unknown> =>
    target.run(["chown", "--recursive", "--no-dereference", `--from=${from}`, to, top], {
      seconds: LONG_TIMEOUT,
    });
  if (stats.uid === 0) {
    await chown("0", `${uid}:${gid}`);
  } else {
    if (String(stats.uid) !== uid) {
      await chown(String(stats.uid), String(uid));
    }
    if (String(stats.gid) !== gid) {
      await chown(`${uid}:${stats.gid}`, `:${gid}`);
    }
  }
}
