import fc from "fast-check";
import { expect, test } from "vitest";
import { assignIds, idsIn, renumberingOf, renumberTables } from "../../src/ab/etc/ids.ts";
import { mergeTables } from "../../src/ab/etc/tables.ts";

// The oracle's systems refer to everything by name. Numbers come in only when one is written out.

const USERS = ["ann", "bob", "cy", "di"];
const GROUPS = ["adm", "lp", "mail", "www"];
const NO_IDS = { users: new Map(), groups: new Map() };
const [user, group] = [fc.constantFrom(...USERS), fc.constantFrom(...GROUPS)];

/** What the shadow tools would do, refusals included. */
const TOOLS = {
  useradd({ users, groups }, name, primary) {
    groups[primary] ??= { members: [], admins: [] };
    users[name] ??= { primary, shell: "/sh", hash: "!" };
  },
  userdel({ users, groups }, name) {
    delete users[name];
    for (const lists of Object.values(groups)) {
      for (const list of ["members", "admins"]) {
        lists[list] = lists[list].filter((other) => other !== name);
      }
    }
  },
  groupdel({ users, groups }, _, name) {
    if (Object.values(users).every(({ primary }) => primary !== name)) {
      delete groups[name];
    }
  },
  move: ({ users, groups }, name, primary) =>
    groups[primary] && Object.assign(users[name] ?? {}, { primary }),
  chsh: ({ users }, name, word) => Object.assign(users[name] ?? {}, { shell: `/${word}` }),
  passwd: ({ users }, name, hash) => Object.assign(users[name] ?? {}, { hash }),
  member: (system, name, of) => toggle(system, name, of, "members"),
  admin: (system, name, of) => toggle(system, name, of, "admins"),
};

function toggle({ users, groups }, name, of, list) {
  const now = users[name] && groups[of]?.[list];
  if (now) {
    groups[of][list] = USERS.filter((other) => now.includes(other) !== (other === name));
  }
}

function after(system, steps) {
  const result = structuredClone(system);
  for (const [tool, ...words] of steps) {
    TOOLS[tool](result, ...words);
  }
  return result;
}

const steps = (tools, maxLength) =>
  fc.array(fc.tuple(fc.constantFrom(...tools), user, group), { maxLength, size: "max" });
const changes = steps([...Object.keys(TOOLS), "userdel", "groupdel"], 8);
const numbers = fc.shuffledSubarray([101, 102, 998, 999, 1000, 1001], { minLength: 4, maxLength: 4 });
const numbering = fc
  .tuple(numbers, numbers)
  .map((both) =>
    Object.fromEntries(
      [USERS, GROUPS].flatMap((names, kind) => names.map((name, index) => [name, both[kind][index]])),
    ),
  );
const histories = fc
  .tuple(steps(["useradd", "member"], 14), changes, changes, numbering, numbering)
  .map(([first, ours, theirs, localIds, imageIds]) => {
    const base = after({ users: {}, groups: {} }, first);
    return { base, local: after(base, ours), image: after(base, theirs), localIds, imageIds };
  });

function written({ users, groups }, ids) {
  const lines = (accounts, fields) =>
    Object.entries(accounts)
      .map(([name, account]) => `${[name, ...fields(account, ids[name])].join(":")}\n`)
      .join("");
  return {
    passwd: lines(users, ({ primary, shell }, id) => ["x", id, ids[primary], "", "/", shell]),
    shadow: lines(users, ({ hash }) => [hash, 1, "", "", "", "", "", ""]),
    group: lines(groups, ({ members }, id) => ["x", id, members]),
    gshadow: lines(groups, ({ admins, members }) => ["!", admins, members]),
  };
}

const rows = (text) =>
  text
    .split("\n")
    .filter(Boolean)
    .map((line) => line.split(":"));
const byName = (text) => Object.fromEntries(rows(text).map((row) => [row[0], row]));
const parsed = (tables) =>
  Object.fromEntries(Object.entries(tables).map(([name, text]) => [name, byName(text)]));

function merge(base, local, incoming) {
  const conflicts = [];
  return { tables: mergeTables(base, local, incoming, conflicts), conflicts };
}

/** As in use: the image is renumbered first, and the ledger knows the old image's accounts. */
function upgrade({ base, local, image, localIds, imageIds }) {
  const [old, ours, raw] = [written(base, localIds), written(local, localIds), written(image, imageIds)];
  const assigned = assignIds(idsIn(raw), idsIn(ours), idsIn(old));
  const renumbering = renumberingOf(idsIn(raw), assigned);
  const theirs = renumberTables(raw, assigned, renumbering);
  const result = merge(old, ours, theirs);
  return { ...result, ...parsed(result.tables), old, ours, theirs, renumbering };
}

const always = (check) =>
  fc.assert(
    fc.property(histories, (history) => void check(history, upgrade(history))),
    { seed: 1, numRuns: 1000 },
  );
const pick = (old, ours, theirs) => (ours === old ? theirs : ours);
const same = (a, b) => JSON.stringify(a) === JSON.stringify(b);

test("where only one side changed, the result is that side", () => {
  always((_, { old, ours, theirs }) => {
    expect(merge(old, ours, old)).toEqual({ tables: ours, conflicts: [] });
    const { tables, conflicts } = merge(old, old, theirs);
    expect([parsed(tables), conflicts]).toEqual([parsed(theirs), []]);
  });
});

test("users merge by name and field, and one that the image dropped stays only if it was changed here", () => {
  always(({ base, local, image, localIds }, { passwd, shadow, conflicts, theirs: renumbered }) => {
    const expected = [];
    for (const name of USERS) {
      const sides = [base, local, image].map(({ users }) => users[name]);
      const [old, ours, theirs] = sides;
      const roles = ({ groups }) =>
        ["members", "admins"].map((list) => GROUPS.filter((of) => groups[of]?.[list].includes(name)));
      const isChanged = !same(old, ours) || !same(roles(base), roles(local));
      const stays = Boolean(old ? ours && (theirs || isChanged) : ours || theirs);
      expect([name in passwd, name in shadow]).toEqual([stays, stays]);
      const of = (field) => sides.map((side) => side?.[field]);
      const gid = byName(renumbered.passwd)[name]?.[3];
      const gids = [old && `${localIds[old.primary]}`, ours && `${localIds[ours.primary]}`, gid];
      const clashes = (values) => new Set(values).size === 3;
      if (clashes(of("shell")) || clashes(gids)) {
        expected.push(`/passwd: ${name}`);
      }
      if (clashes(of("hash"))) {
        expected.push(`/shadow: ${name}`);
      }
      if (!stays) {
        continue;
      }
      const value = (values) => pick(...values) ?? values[1];
      expect([passwd[name][3], passwd[name][6], shadow[name][1]]).toEqual(
        [gids, of("shell"), of("hash")].map(value),
      );
    }
    expect(conflicts.filter((text) => /^\/(passwd|shadow)/.test(text)).sort()).toEqual(expected.sort());
  });
});

test("groups and memberships merge by name, and a group stays while it is a user's own", () => {
  always(({ base, local, image, localIds }, { passwd, group, gshadow, conflicts }) => {
    for (const name of GROUPS) {
      const [old, ours, theirs] = [base, local, image].map(({ groups }) => groups[name]);
      const isNeeded = Object.values(passwd).some((row) => row[3] === `${localIds[name]}`);
      const stays = Boolean(old ? ours && (theirs || !same(old, ours) || isNeeded) : ours || theirs);
      expect([name in group, name in gshadow]).toEqual([stays, stays]);
      const isConflict = Boolean(old) && !ours !== !theirs && !same(old, ours ?? theirs);
      expect(conflicts.includes(`/gshadow: ${name}`)).toBe(isConflict);
      if (!stays) {
        continue;
      }
      const listed = (list) =>
        USERS.filter(
          (who) =>
            who in passwd &&
            pick(...[old, ours, theirs ?? ours].map((side) => side?.[list].includes(who) ?? false)),
        );
      const found = [group[name][3], gshadow[name][3], gshadow[name][2]].map((field) =>
        field.split(",").filter(Boolean).sort(),
      );
      const kept = (list) => (theirs ? listed(list) : ours[list].filter((who) => who in passwd));
      expect(found).toEqual(["members", "members", "admins"].map(kept));
    }
  });
});

test("local and image files keep their owners by name, and no two accounts share a number", () => {
  always(({ local, image, localIds, imageIds }, { tables, renumbering }) => {
    for (const [kind, text] of [
      ["users", tables.passwd],
      ["groups", tables.group],
    ]) {
      expect(new Set(rows(text).map((row) => row[2])).size).toBe(rows(text).length);
      for (const [name, , id] of rows(text)) {
        if (name in local[kind]) {
          expect(Number(id)).toBe(localIds[name]);
        }
        if (name in image[kind]) {
          expect(Number(id)).toBe(renumbering[kind].get(imageIds[name]) ?? imageIds[name]);
        }
      }
    }
  });
});

test("a merge that was cut short after any table comes to the same end", () => {
  always((_, { old, ours, theirs, tables }) => {
    const target = { ...theirs };
    for (const [name, text] of Object.entries(tables)) {
      target[name] = text;
      expect(merge(old, ours, target).tables).toEqual(tables);
    }
  });
});

test("an account gets its local number, else its former one, and never another account's", () => {
  const ids = fc
    .tuple(fc.shuffledSubarray([...USERS, ...GROUPS], { maxLength: 4 }), numbers)
    .map(([names, all]) => ({
      ...NO_IDS,
      users: new Map(names.map((name, index) => [name, all[index]])),
    }));
  fc.assert(
    fc.property(ids, ids, ids, (...sides) => {
      const [incoming, local, former] = sides.map(({ users }) => users);
      const assigned = assignIds(...sides).users;
      const has = (map, id) => [...map.values()].includes(id);
      expect(new Set(assigned.values()).size).toBe(incoming.size);
      for (const [name, own] of incoming) {
        const id = assigned.get(name);
        if (local.has(name)) {
          expect(id).toBe(local.get(name));
        } else if (former.has(name) && !has(local, former.get(name))) {
          expect(id).toBe(former.get(name));
        } else if (!has(local, own) && !has(former, own)) {
          expect(id).toBe(own);
        } else {
          expect([has(local, id), has(former, id), id < 1000]).toEqual([false, false, own < 1000]);
        }
      }
    }),
    { seed: 1, numRuns: 1000 },
  );
});

function renumbered(image, local) {
  const assigned = assignIds(idsIn(image), idsIn(local), NO_IDS);
  return renumberTables(image, assigned, renumberingOf(idsIn(image), assigned));
}

test("two names for one number move together", () => {
  expect(renumbered({ group: "a:x:5:\nb:x:5:\n" }, { group: "b:x:7:\n" }).group).toBe("a:x:7:\nb:x:7:\n");
});

test("a group without its last colon, which glibc accepts, is renumbered and gains members", () => {
  expect(renumbered({ group: "a:x:5\nb:x:6:\n" }, { group: "a:x:7:\n" }).group).toBe("a:x:7\nb:x:6:\n");
  const old = { group: "a:x:5\n" };
  expect(merge(old, old, { group: "a:x:5:ann\n" }).tables).toEqual({ group: "a:x:5:ann\n" });
});

test("a user who left passwd for another source, such as LDAP, keeps the memberships that were left", () => {
  const old = { passwd: "ann:x:5:5::/:/sh\n", group: "adm:x:4:ann\n" };
  const moved = { ...old, passwd: "" };
  expect(merge(old, moved, old).tables).toEqual(moved);
  expect(merge(old, old, moved).tables).toEqual(moved);
});

test("a user whom the image dropped stays after being made a group's administrator here", () => {
  const old = { passwd: "ann:x:5:5::/:/sh\n", gshadow: "adm:!::\n" };
  const local = { ...old, gshadow: "adm:!:ann:\n" };
  expect(merge(old, local, { ...old, passwd: "" }).tables).toEqual(local);
});

test("deleting an account that the other side changed is a conflict", () => {
  const [old, changed, deleted] = ["a:x:5:\n", "a:x:5:ann\n", ""].map((group) => ({ group }));
  expect(merge(old, deleted, changed)).toEqual({ tables: deleted, conflicts: ["/group: a"] });
  expect(merge(old, changed, deleted)).toEqual({ tables: changed, conflicts: ["/group: a"] });
});

test("the day on which an image was built is no conflict", () => {
  const [old, ours, theirs] = ["a:!:1:\n", "a:hash:2:\n", "a:!:3:\n"].map((shadow) => ({ shadow }));
  expect(merge(old, ours, theirs)).toEqual({ tables: ours, conflicts: [] });
  expect(merge(old, { shadow: "" }, theirs)).toEqual({ tables: { shadow: "" }, conflicts: [] });
});

test("comments, repeats and shells merge by line", () => {
  expect(
    merge(
      { shells: "/sh\n/csh\n/ksh\n", group: "a:x:5:\n" },
      { shells: "/sh\n/ksh\n/zsh", group: "# mine\n\na:x:5:\n\na:x:5:ann\n" },
      { shells: "/sh\n/csh\n/fish\n", group: "a:x:5:\nb:x:6:\n" },
    ),
  ).toEqual({
    tables: { shells: "/sh\n/zsh\n/fish\n", group: "# mine\n\na:x:5:\n\na:x:5:ann\nb:x:6:\n" },
    conflicts: [],
  });
});
