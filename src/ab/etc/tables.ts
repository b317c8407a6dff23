// Merges the colon-separated tables of /etc, such as passwd and group, record by record. Both the image and the
// administrator routinely add to these files, so merging them whole would conflict at almost every upgrade.

import { separateRanges } from "./subordinate-ids.ts";

type AccountKind = "user" | "group";

interface TableFormat {
  /** The kind of account whose name starts each record. Without this, a whole line is its own key. */
  readonly keyedBy?: AccountKind;
  /** The indexes of the fields that list users, separated by commas. */
  readonly memberFields?: readonly number[];
  /** The index of the date of the last password change, which differs between any two builds of an image. */
  readonly dateField?: number;
  /** Each line gives an account a range of IDs. */
  readonly hasRanges?: true;
}

const FORMATS = {
  passwd: { keyedBy: "user" },
  shadow: { keyedBy: "user", dateField: 2 },
  group: { keyedBy: "group", memberFields: [3] },
  gshadow: { keyedBy: "group", memberFields: [2, 3] },
  subuid: { hasRanges: true },
  subgid: { hasRanges: true },
  shells: {},
} as const satisfies Record<string, TableFormat>;

/** The UID in passwd, and the GID in group. */
export const ID_FIELD = 2;
/** In passwd. */
const PRIMARY_GID_FIELD = 3;

export type TableName = keyof typeof FORMATS;
export const TABLE_NAMES = Object.keys(FORMATS) as TableName[];
/** The text of each table that exists. */
export type Tables = Partial<Record<TableName, string>>;
type Fields = readonly string[];
type Records = ReadonlyMap<string, Fields>;

/** `base` is from the old image, `local` from this machine, and `incoming` from the new image. */
type Versions<T> = Readonly<Record<"base" | "local" | "incoming", T>>;

/**
 * Returns the records by account name. A comment, a malformed line or a repeated name gets a key with a colon,
 * which no account's name has.
 */
export function parseRecords(table: TableName, text = ""): Records {
  const { keyedBy }: TableFormat = FORMATS[table];
  const lines = text === "" ? [] : text.replace(/\n$/, "").split("\n");

  const records = new Map<string, Fields>();
  for (const line of lines) {
    const isRecord = keyedBy && /^[^#:]+:/.test(line);
    let key = isRecord ? line.slice(0, line.indexOf(":")) : `:${line}`;
    while (records.has(key)) {
      key += ":";
    }
    records.set(key, isRecord ? line.split(":") : [line]);
  }
  return records;
}

export const isAccountName = (key: string): boolean => !key.includes(":");

const membersOf = (field = ""): string[] => field.split(",").filter(Boolean);
const isSameRecord = (a: Fields | undefined, b: Fields | undefined): boolean => a?.join(":") === b?.join(":");

/** Merges the tables that both `local` and `incoming` have. Adds each conflict to `conflicts` as `/file: account`. */
export function mergeTables(base: Tables, local: Tables, incoming: Tables, conflicts: string[]): Tables {
  const versionsOf = (table: TableName): Versions<Records> => ({
    base: parseRecords(table, base[table]),
    local: parseRecords(table, local[table]),
    incoming: parseRecords(table, incoming[table]),
  });
  const removals = findRemovals({
    passwd: versionsOf("passwd"),
    shadow: versionsOf("shadow"),
    group: versionsOf("group"),
    gshadow: versionsOf("gshadow"),
  });

  const merged: Tables = {};
  for (const table of TABLE_NAMES) {
    if (local[table] !== undefined && incoming[table] !== undefined) {
      const { hasRanges }: TableFormat = FORMATS[table];
      const text = mergeTable(table, versionsOf(table), removals, conflicts);
      merged[table] = hasRanges ? separateRanges(text, local[table], incoming[table]) : text;
    }
  }
  return merged;
}

function mergeTable(
  table: TableName,
  records: Versions<Records>,
  removals: Removals,
  conflicts: string[],
): string {
  const format: TableFormat = FORMATS[table];
  const lines: string[] = [];
  for (const key of new Set([...records.local.keys(), ...records.incoming.keys()])) {
    const record = {
      base: records.base.get(key),
      local: records.local.get(key),
      incoming: records.incoming.get(key),
    };
    const onConflict = (): void => void conflicts.push(`/${table}: ${key}`);

    if (isChangedAndDeleted(format, record)) {
      onConflict();
    }
    if (isRemoved(format, key, record, removals)) {
      continue;
    }
    const fields = mergeFields(format, record, onConflict);
    lines.push(`${withoutRemovedMembers(format, fields, record, removals).join(":")}\n`);
  }
  return lines.join("");
}

/** One record. A version that lacks it is undefined. */
type RecordVersions = Versions<Fields | undefined>;

/** Whether one side deleted a record that the other side changed. */
function isChangedAndDeleted({ dateField }: TableFormat, { base, local, incoming }: RecordVersions): boolean {
  const remaining = local ?? incoming;
  if (!base || !remaining || (local && incoming)) {
    return false;
  }
  const withoutDate = (fields: Fields): Fields => fields.filter((_, index) => index !== dateField);
  return !isSameRecord(withoutDate(base), withoutDate(remaining));
}

function isRemoved(
  { keyedBy }: TableFormat,
  key: string,
  { base, local, incoming }: RecordVersions,
  removals: Removals,
): boolean {
  if (!base) {
    return false;
  }
  if (!local) {
    return true;
  }
  // An account is in two tables, such as passwd and shadow, and must stay in both or leave both.
  if (keyedBy && isAccountName(key)) {
    return removals.byImage[keyedBy].has(key);
  }
  return !incoming;
}

/** Where both sides changed a field, the local value stays. Lists of members merge by member. */
function mergeFields(
  { memberFields, dateField }: TableFormat,
  { base, local, incoming }: RecordVersions,
  onConflict: () => void,
): Fields {
  if (!local || !incoming) {
    return local ?? incoming ?? [];
  }

  let hasConflict = false;
  const merged = local.map((localField, index) => {
    const baseField = base?.[index];
    const incomingField = incoming[index] ?? localField;
    if (localField === baseField) {
      return incomingField;
    }
    if (incomingField === baseField || incomingField === localField) {
      return localField;
    }
    if (memberFields?.includes(index)) {
      return mergeMembers({
        base: membersOf(baseField),
        local: membersOf(localField),
        incoming: membersOf(incomingField),
      });
    }
    hasConflict ||= index !== dateField;
    return localField;
  });
  if (hasConflict) {
    onConflict();
  }

  // A line may leave out its last fields. The image supplies them, unless they were cut off locally.
  const wasShortenedLocally = (base?.length ?? 0) > local.length;
  return wasShortenedLocally ? merged : [...merged, ...incoming.slice(local.length)];
}

/** Keeps the members that either side added, and those that neither side removed. */
function mergeMembers({ base, local, incoming }: Versions<readonly string[]>): string {
  const stays = (user: string): boolean =>
    !base.includes(user) || (local.includes(user) && incoming.includes(user));
  return [...new Set([...local, ...incoming])].filter(stays).join(",");
}

function withoutRemovedMembers(
  { memberFields }: TableFormat,
  fields: Fields,
  { local, incoming }: RecordVersions,
  removals: Removals,
): Fields {
  return fields.map((field, index) => {
    if (!memberFields?.includes(index)) {
      return field;
    }
    // A user whom a side removed from passwd but still lists as a member has moved elsewhere, such as to LDAP.
    const isGone = (user: string): boolean =>
      (removals.byImage.user.has(user) && !membersOf(incoming?.[index]).includes(user)) ||
      (removals.usersDeletedLocally.has(user) && !membersOf(local?.[index]).includes(user));
    const members = membersOf(field);
    return members.some(isGone) ? members.filter((user) => !isGone(user)).join(",") : field;
  });
}

/** The names of the accounts that the merge leaves out. */
interface Removals {
  readonly byImage: Readonly<Record<AccountKind, ReadonlySet<string>>>;
  readonly usersDeletedLocally: ReadonlySet<string>;
}

type AccountTables = Readonly<Record<"passwd" | "shadow" | "group" | "gshadow", Versions<Records>>>;

/** An account that the image dropped is removed, unless it was changed locally or a remaining user needs it. */
function findRemovals({ passwd, shadow, group, gshadow }: AccountTables): Removals {
  const users = new Set(
    deletedKeys(passwd, "incoming").filter(
      (name) =>
        isUnchangedLocally(name, passwd, shadow) &&
        hasUnchangedMemberships(name, group, FORMATS.group) &&
        hasUnchangedMemberships(name, gshadow, FORMATS.gshadow),
    ),
  );

  const gidsInImage = [...group.incoming.values()].map((fields) => fields[ID_FIELD]);
  const remainingUsers = [...passwd.local.keys()].filter((name) => !users.has(name));
  const neededGids = remainingUsers
    .map((name) => mergedPrimaryGid(name, passwd))
    .filter((gid) => !gidsInImage.includes(gid));
  const groups = new Set(
    deletedKeys(group, "incoming").filter(
      (name) =>
        isUnchangedLocally(name, group, gshadow) && !neededGids.includes(group.local.get(name)?.[ID_FIELD]),
    ),
  );

  return {
    byImage: { user: users, group: groups },
    usersDeletedLocally: new Set(deletedKeys(passwd, "local")),
  };
}

function deletedKeys(table: Versions<Records>, side: "local" | "incoming"): string[] {
  return [...table.base.keys()].filter((key) => !table[side].has(key));
}

function isUnchangedLocally(name: string, ...tables: Versions<Records>[]): boolean {
  return tables.every(({ base, local }) => isSameRecord(base.get(name), local.get(name)));
}

function hasUnchangedMemberships(
  user: string,
  { base, local }: Versions<Records>,
  { memberFields = [] }: TableFormat,
): boolean {
  const groupsListingUser = (records: Records, field: number): string =>
    [...records]
      .filter(([, fields]) => membersOf(fields[field]).includes(user))
      .map(([name]) => name)
      .sort()
      .join(",");
  return memberFields.every((field) => groupsListingUser(base, field) === groupsListingUser(local, field));
}

/** The primary GID that a local user will have after the merge. */
function mergedPrimaryGid(user: string, { base, local, incoming }: Versions<Records>): string | undefined {
  const gidIn = (records: Records): string | undefined => records.get(user)?.[PRIMARY_GID_FIELD];
  const localGid = gidIn(local);
  return localGid === gidIn(base) ? (gidIn(incoming) ?? localGid) : localGid;
}
