// Chooses the UIDs and GIDs of a new image's accounts. /var is shared and outlives every image, so the IDs that own
// its files must stay. Where the image disagrees with them, its accounts are renumbered.

import { ID_FIELD, isAccountName, parseRecords, type Tables } from "./tables.ts";

export type IdKind = "users" | "groups";
type IdsByName = ReadonlyMap<string, number>;
export type Ids = Readonly<Record<IdKind, IdsByName>>;

const TABLE_OF = { users: "passwd", groups: "group" } as const;
const LAST_SYSTEM_ID = 999;
/** Distributions fix the IDs below this. */
const FIRST_DYNAMIC_ID = 100;

export function forUsersAndGroups<T>(make: (kind: IdKind) => T): Record<IdKind, T> {
  return { users: make("users"), groups: make("groups") };
}

export function idsIn(tables: Tables): Ids {
  return forUsersAndGroups((kind) => {
    const table = TABLE_OF[kind];
    const ids = new Map<string, number>();
    for (const [key, fields] of parseRecords(table, tables[table])) {
      const id = fields[ID_FIELD] ?? "";
      if (isAccountName(key) && /^\d+$/.test(id)) {
        ids.set(key, Number(id));
      }
    }
    return ids;
  });
}

/** Each `incoming` account gets its `local` ID, else its `former` one, else its own if that is free, else a new one. */
export function assignIds(incoming: Ids, local: Ids, former: Ids): Ids {
  return forUsersAndGroups((kind) => assignIdsOfKind(incoming[kind], local[kind], former[kind]));
}

function assignIdsOfKind(incoming: IdsByName, local: IdsByName, former: IdsByName): IdsByName {
  const taken = new Set(local.values());
  const assigned = new Map<string, number>();

  /** One pass over the accounts that have no ID yet. */
  const assignRemaining = (choose: (name: string, imageId: number) => number | undefined): void => {
    for (const [name, imageId] of incoming) {
      const chosen = assigned.has(name) ? undefined : choose(name, imageId);
      if (chosen !== undefined) {
        assigned.set(name, chosen);
        taken.add(chosen);
      }
    }
  };
  const ifFree = (id: number | undefined): number | undefined =>
    id === undefined || taken.has(id) ? undefined : id;
  /** Names that share an ID in the image, such as root and toor, go on sharing one. */
  const idOfAlias = (imageId: number): number | undefined => {
    for (const [name, id] of incoming) {
      if (id === imageId && assigned.has(name)) {
        return assigned.get(name);
      }
    }
    return undefined;
  };

  assignRemaining((name) => local.get(name));
  assignRemaining((name, imageId) => idOfAlias(imageId) ?? ifFree(former.get(name)));
  // A former account may still own files in /var, so no other account may get its ID.
  for (const id of former.values()) {
    taken.add(id);
  }
  assignRemaining((_, imageId) => idOfAlias(imageId) ?? ifFree(imageId));
  assignRemaining((_, imageId) => idOfAlias(imageId) ?? freeId(taken, imageId <= LAST_SYSTEM_ID));
  return assigned;
}

/** Counts down for a system account, as useradd does. Counts up for any other, or if the system range is full. */
function freeId(taken: ReadonlySet<number>, isSystem: boolean): number {
  if (isSystem) {
    for (let id = LAST_SYSTEM_ID; id > FIRST_DYNAMIC_ID; id--) {
      if (!taken.has(id)) {
        return id;
      }
    }
  }

  let id = LAST_SYSTEM_ID + 1;
  while (taken.has(id)) {
    id++;
  }
  return id;
}

/** Maps each of the image's IDs that changes to its replacement. */
export type Renumbering = Readonly<Record<IdKind, ReadonlyMap<number, number>>>;

export function renumberingOf(incoming: Ids, assigned: Ids): Renumbering {
  return forUsersAndGroups((kind) => {
    // Reversed, so that of two names for one ID the first decides.
    const accounts = [...incoming[kind]].reverse();
    const newIds = new Map(accounts.map(([name, id]) => [id, assigned[kind].get(name) ?? id]));
    return new Map([...newIds].filter(([oldId, newId]) => oldId !== newId));
  });
}

/** Captures the name, `:password:`, the ID, and the fourth field if the line has one. */
const RECORD_START = /^([^#:\n]+)(:[^:\n]*:)(\d+)(?::([^:\n]*)|$)/gm;

/** Writes the assigned IDs into passwd and group, and updates each user's primary GID. */
export function renumberTables(tables: Tables, assigned: Ids, { groups }: Renumbering): Tables {
  const renumber = (kind: IdKind): string | undefined =>
    tables[TABLE_OF[kind]]?.replace(
      RECORD_START,
      (_, name: string, password: string, id: string, fourthField: string | undefined) => {
        const start = `${name}${password}${assigned[kind].get(name) ?? id}`;
        if (fourthField === undefined) {
          return start;
        }
        const isPrimaryGid = kind === "users" && /^\d+$/.test(fourthField);
        const newGid = isPrimaryGid ? groups.get(Number(fourthField)) : undefined;
        return `${start}:${newGid ?? fourthField}`;
      },
    );
  return { ...tables, passwd: renumber("users"), group: renumber("groups") };
}
