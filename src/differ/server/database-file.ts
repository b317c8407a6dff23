import { closeSync, openSync, statSync } from "node:fs";
import { resolve } from "node:path";
import Sqlite from "libsql";
import { InstallerError, messageOf, reasonOf } from "../../core/errors.ts";
import { checkVersion } from "../../core/version.ts";
import { hashPassword } from "./passwords.ts";

export type Connection = Sqlite.Database;
export interface Login {
  readonly user: string;
  readonly password: string;
}

/** In `PRAGMA user_version`. Differ's own files have 0, and the same tables. */
const VERSION = 1;
const BUSY_MS = 10_000;

const table = (name: string, columns: string): string =>
  `CREATE TABLE IF NOT EXISTS ${name} (id integer PRIMARY KEY AUTOINCREMENT, created_at datetime, updated_at datetime, deleted_at datetime, ${columns});
   CREATE INDEX IF NOT EXISTS idx_${name}_deleted_at ON ${name} (deleted_at);`;

const TABLES = {
  auth: "CREATE TABLE IF NOT EXISTS auth (ID integer PRIMARY KEY, name, pass text);",
  images: table(
    "images",
    "name text, url text, CONSTRAINT uni_images_name UNIQUE (name), CONSTRAINT uni_images_url UNIQUE (url)",
  ),
  releases: table(
    "releases",
    `digest text, image_id integer, date datetime, CONSTRAINT uni_releases_digest UNIQUE (digest),
     CONSTRAINT fk_images_releases FOREIGN KEY (image_id) REFERENCES images (id)`,
  ),
  packages: table("packages", "name text, version text"),
  release_packages: `CREATE TABLE IF NOT EXISTS release_packages (release_id integer, package_id integer, PRIMARY KEY (release_id, package_id),
     CONSTRAINT fk_release_packages_release FOREIGN KEY (release_id) REFERENCES releases (id),
     CONSTRAINT fk_release_packages_package FOREIGN KEY (package_id) REFERENCES packages (id));`,
};

/** The rows of a query, each a list. Reading them all releases its lock. */
export function rows<Row extends unknown[]>(
  connection: Connection,
  sql: string,
  ...values: (string | number)[]
): Row[] {
  return connection.prepare(sql).raw().all(values) as Row[];
}

/** All of `action` is on disk when this returns, or none of it. */
export function inTransaction<T>(connection: Connection, action: () => T): T {
  connection.exec("BEGIN IMMEDIATE");
  try {
    const result = action();
    connection.exec("COMMIT");
    return result;
  } finally {
    if (connection.inTransaction) {
      connection.exec("ROLLBACK");
    }
  }
}

/** Opens a database, and makes it with `admin` as its first user if there is none. One that has all its tables is not written to. */
export async function openDatabase(path: string, admin: () => Promise<Login>): Promise<Connection> {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (stats && !stats.isFile()) {
    throw new InstallerError("content", `${path} is not a file`);
  }
  const given = stats ? undefined : await admin();
  try {
    // It holds passwords.
    closeSync(openSync(path, stats ? "r" : "a", 0o600));
  } catch (cause) {
    throw new InstallerError("machine", `cannot open ${path}: ${reasonOf(cause)}`, { cause });
  }
  let connection: Connection | undefined;
  try {
    connection = new Sqlite(resolve(path), { timeout: BUSY_MS });
    await prepare(connection, path, async () => given ?? admin());
    return connection;
  } catch (error) {
    connection?.close();
    throw error instanceof InstallerError
      ? error
      : new InstallerError("content", `cannot use ${path}: ${messageOf(error)}`, { cause: error });
  }
}

async function prepare(connection: Connection, path: string, admin: () => Promise<Login>): Promise<void> {
  // As in Differ, rows may name others that are gone.
  connection.exec(`PRAGMA busy_timeout = ${BUSY_MS}; PRAGMA synchronous = EXTRA; PRAGMA foreign_keys = OFF`);
  const [[version = 0] = []] = rows<[number]>(connection, "PRAGMA user_version");
  if (version !== 0) {
    checkVersion(path, version, VERSION);
  }
  const present = rows<[string]>(connection, "SELECT name FROM sqlite_master WHERE type = 'table'").flat();
  if (Object.keys(TABLES).every((name) => present.includes(name))) {
    return;
  }
  if (present.length > 0 && !present.includes("auth") && !present.includes("release_packages")) {
    throw new InstallerError("content", `${path} is a database of something else than Differ`);
  }
  const first = present.length === 0 ? await admin() : undefined;
  const hashed = first && (await hashPassword(first.password));
  inTransaction(connection, () => {
    connection.exec(`${Object.values(TABLES).join("\n")} PRAGMA user_version = ${VERSION};`);
    if (first && hashed) {
      connection.prepare("INSERT OR IGNORE INTO auth VALUES (1, ?, ?)").run([first.user, hashed]);
    }
  });
}
