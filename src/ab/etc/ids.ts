import { recordsOf, type Tables } from "./tables.ts";

// /var is shared and outlives every image, so the numbers that own its files stay, and an image's give way.

export type Kind = "users" | "groups";
/** Numbers by name. */
export type Ids = Readonly<Record<Kind, ReadonlyMap<string, number>>>;

const TABLES = { users: "passwd", groups: "group" } as const;
const LAST_SYSTEM_ID = 999;
const FIRST_DYNAMIC_ID = 100;

export function idsIn(tables: Tables): Ids {
  const of = (kind: Kind): Map<string, number> =>
    new Map(
      [...recordsOf(TABLES[kind], tables[TABLES[kind]])]
        .filter(([name, fields]) => !name.includes(":") && /^\d+$/.test(fields[2] ?? ""))
        .map(([name, fields]) => [name, Number(fields[2])]),
    );
  return { users: of("users"), groups: of("groups") };
}

/** The number for each `incoming` account: its `local` one, else a `former` one, else its own if that is free. */
export function assignIds(incoming: Ids, local: Ids, former: Ids): Ids {
  const of = (kind: Kind): Map<string, number> => {
    const taken = new Set(local[kind].values());
    const assigned = new Map<string, number>();
    const assign = (pick: (name: string, id: number) => number | undefined): void => {
      for (const [name, id] of incoming[kind]) {
        const chosen = assigned.has(name) ? undefined : pick(name, id);
        if (chosen === undefined) {
          continue;
        }
        assigned.set(name, chosen);
        taken.add(chosen);
      }
    };
    const ifFree = (id: number | undefined): number | undefined =>
      id === undefined || taken.has(id) ? undefined : id;
    // A second name for a number, such as toor for root, goes where the first one went.
    const asAlias = (id: number): number | undefined =>
      [...incoming[kind]].flatMap(([name, other]) => (other === id ? (assigned.get(name) ?? []) : []))[0];
    assign((name) => local[kind].get(name));
    assign((name, id) => asAlias(id) ?? ifFree(former[kind].get(name)));
    for (const id of former[kind].values()) {
      taken.add(id);
    }
    assign((_, id) => asAlias(id) ?? ifFree(id));
    assign((_, id) => asAlias(id) ?? freeId(taken, id <= LAST_SYSTEM_ID));
    return assigned;
  };
  return { users: of("users"), groups: of("groups") };
}

function freeId(taken: ReadonlySet<number>, isSystem: boolean): number {
  for (let id = LAST_SYSTEM_ID; isSystem && id > FIRST_DYNAMIC_ID; id--) {
    if (!taken.has(id)) {
      return id;
    }
  }
  let id = LAST_SYSTEM_ID + 1;
  while (taken.has(id)) {
    id++;
  }
  return id;
}

/** New numbers by old ones, where they differ. Of two names for one number, the first decides. */
export type Renumbering = Readonly<Record<Kind, ReadonlyMap<number, number>>>;

export function renumberingOf(incoming: Ids, assigned: Ids): Renumbering {
  const of = (kind: Kind): Map<number, number> => {
    const pairs = new Map(
      [...incoming[kind]].reverse().map(([name, id]) => [id, assigned[kind].get(name) ?? id]),
    );
    return new Map([...pairs].filter(([from, to]) => from !== to));
  };
  return { users: of("users"), groups: of("groups") };
}

export function renumberTables(tables: Tables, assigned: Ids, { groups }: Renumbering): Tables {
  const rewrite = (kind: Kind): string | undefined =>
    tables[TABLES[kind]]?.replace(
      /^([^#:\n]+)(:[^:\n]*:)(\d+)(?::([^:\n]*)|$)/gm,
      (_, name: string, middle: string, id: string, next: string | undefined) => {
        const start = `${name}${middle}${assigned[kind].get(name) ?? id}`;
        if (next === undefined) {
          return start;
        }
        const primary = kind === "users" && /^\d+$/.test(next) ? (groups.get(Number(next)) ?? next) : next;
        return `${start}:${primary}`;
      },
    );
  return { ...tables, passwd: rewrite("users"), group: rewrite("groups") };
}
