// The files in /etc that merge by record, since both sides add to them as a matter of course.

interface Form {
  /** Whose name starts a record. Without this, each line is a record of its own. */
  readonly of?: "user" | "group";
  /** The fields that list users. */
  readonly lists?: readonly number[];
  /** The field that differs between any two builds of an image. */
  readonly date?: number;
}

const FORMS = {
  passwd: { of: "user" },
  shadow: { of: "user", date: 2 },
  group: { of: "group", lists: [3] },
  gshadow: { of: "group", lists: [2, 3] },
  subuid: {},
  subgid: {},
  shells: {},
} as const satisfies Record<string, Form>;

export type TableName = keyof typeof FORMS;
export const TABLE_NAMES = Object.keys(FORMS) as TableName[];
export type Tables = Partial<Record<TableName, string>>;
type Fields = readonly string[];
type Records = ReadonlyMap<string, Fields>;

/** By name. A comment, a malformed line or a repeat gets a key that no name can be. */
export function recordsOf(name: TableName, text = ""): Records {
  const records = new Map<string, Fields>();
  const { of }: Form = FORMS[name];
  for (const line of text === "" ? [] : text.replace(/\n$/, "").split("\n")) {
    const isRecord = of && /^[^#:]+:/.test(line);
    let key = isRecord ? line.slice(0, line.indexOf(":")) : `:${line}`;
    while (records.has(key)) {
      key += ":";
    }
    records.set(key, isRecord ? line.split(":") : [line]);
  }
  return records;
}

const same = (a: Fields | undefined, b: Fields | undefined): boolean => a?.join(":") === b?.join(":");
const members = (field = ""): string[] => field.split(",").filter(Boolean);
const undated = ({ date }: Form, fields: Fields): Fields => fields.filter((_, index) => index !== date);

/** Merges the tables that the local and the incoming side both have. A conflict is named `file: account`. */
export function mergeTables(base: Tables, local: Tables, incoming: Tables, conflicts: string[]): Tables {
  const sidesOf = (name: TableName): Sides => ({
    base: recordsOf(name, base[name]),
    local: recordsOf(name, local[name]),
    incoming: recordsOf(name, incoming[name]),
  });
  const dropped = droppedAccounts(sidesOf);
  const merged: Tables = {};
  for (const name of TABLE_NAMES.filter(
    (table) => local[table] !== undefined && incoming[table] !== undefined,
  )) {
    const form: Form = FORMS[name];
    const sides = sidesOf(name);
    const lines: string[] = [];
    for (const key of new Set([...sides.local.keys(), ...sides.incoming.keys()])) {
      const [old, ours, theirs] = [sides.base.get(key), sides.local.get(key), sides.incoming.get(key)];
      const isAccount = form.of && !key.includes(":");
      const onConflict = (): void => void conflicts.push(`/${name}: ${key}`);
      const survivor = ours && theirs ? undefined : (ours ?? theirs);
      if (old && survivor && !same(undated(form, old), undated(form, survivor))) {
        onConflict();
      }
      if (old && (!ours || (isAccount ? dropped[form.of].has(key) : !theirs))) {
        continue;
      }
      const fields =
        ours && theirs ? mergeFields(form, old, ours, theirs, onConflict) : (ours ?? theirs ?? []);
      const tidied = fields.map((field, index) => {
        // A user whom a side removed from passwd but still lists has moved elsewhere, such as to LDAP.
        const isGone = (user: string): boolean =>
          (dropped.user.has(user) && !members(theirs?.[index]).includes(user)) ||
          (dropped.deletedHere.has(user) && !members(ours?.[index]).includes(user));
        return form.lists?.includes(index) && members(field).some(isGone)
          ? members(field)
              .filter((user) => !isGone(user))
              .join(",")
          : field;
      });
      lines.push(`${tidied.join(":")}\n`);
    }
    merged[name] = lines.join("");
  }
  return merged;
}

type Sides = Readonly<Record<"base" | "local" | "incoming", Records>>;

/** An account that the image dropped goes, unless anything about it was changed here or a remaining user needs it. */
function droppedAccounts(
  sidesOf: (name: TableName) => Sides,
): Record<"user" | "group" | "deletedHere", Set<string>> {
  const [passwd, shadow, group, gshadow] = [
    sidesOf("passwd"),
    sidesOf("shadow"),
    sidesOf("group"),
    sidesOf("gshadow"),
  ];
  const isUntouched = (name: string, ...tables: Sides[]): boolean =>
    tables.every(({ base, local }) => same(base.get(name), local.get(name)));
  const groupsOf = (records: Records, list: number, user: string): string =>
    String(
      [...records]
        .filter(([, fields]) => members(fields[list]).includes(user))
        .map(([name]) => name)
        .sort(),
    );
  const hasSameGroups = (user: string, { base, local }: Sides, { lists = [] }: Form): boolean =>
    lists.every((list) => groupsOf(base, list, user) === groupsOf(local, list, user));
  const missing = ({ base }: Sides, from: Records): string[] =>
    [...base.keys()].filter((name) => !from.has(name));
  const user = new Set(
    missing(passwd, passwd.incoming).filter(
      (name) =>
        isUntouched(name, passwd, shadow) &&
        hasSameGroups(name, group, FORMS.group) &&
        hasSameGroups(name, gshadow, FORMS.gshadow),
    ),
  );
  const provided = [...group.incoming.values()].map((fields) => fields[2]);
  const primaries = [...passwd.local]
    .filter(([name]) => !user.has(name))
    .map(([name, [, , , gid]]) =>
      gid === passwd.base.get(name)?.[3] ? (passwd.incoming.get(name)?.[3] ?? gid) : gid,
    )
    .filter((gid) => !provided.includes(gid));
  const groups = missing(group, group.incoming).filter(
    (name) => isUntouched(name, group, gshadow) && !primaries.includes(group.local.get(name)?.[2]),
  );
  return { user, group: new Set(groups), deletedHere: new Set(missing(passwd, passwd.local)) };
}

function mergeFields(
  form: Form,
  base: Fields | undefined,
  local: Fields,
  incoming: Fields,
  onConflict: () => void,
): Fields {
  let isConflict = false;
  const merged = local.map((ours, index) => {
    const [old, theirs = ours] = [base?.[index], incoming[index]];
    if (ours === old) {
      return theirs;
    }
    if (theirs === old || theirs === ours) {
      return ours;
    }
    if (!form.lists?.includes(index)) {
      isConflict ||= index !== form.date;
      return ours;
    }
    const stays = (user: string): boolean =>
      !members(old).includes(user) || (members(ours).includes(user) && members(theirs).includes(user));
    return [...new Set([...members(ours), ...members(theirs)])].filter(stays).join(",");
  });
  if (isConflict) {
    onConflict();
  }
  // A line may leave out its last fields.
  return (base?.length ?? 0) > local.length ? merged : [...merged, ...incoming.slice(local.length)];
}
