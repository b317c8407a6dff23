// The server's queries. The tables are those of the original Differ, so its database files work unchanged.

import type { Package, PackageDatabase } from "../../distro/packages/database.ts";
import { databaseNamed } from "../../distro/packages/registry.ts";
import { byName } from "../diff.ts";
import {
  type Connection,
  inTransaction,
  queryRows,
  queryValue,
  RELEASE_DATABASES_TABLE,
  type SqlValue,
} from "./database-file.ts";
import { compareDates, toApiDate, toStoredDate, ZERO_DATE } from "./dates.ts";

/** A mistake of the client. The original Differ answers each with 400, even an unknown name. */
export class BadRequest extends Error {
  readonly statusCode = 400;
}

export interface Image {
  readonly id: number;
  readonly name: string;
  readonly url: string;
}

export interface Release {
  readonly id: number;
  readonly digest: string;
  readonly date: string;
}

interface NewPackage {
  readonly name?: string | null;
  readonly version?: string | null;
}

export interface NewRelease {
  readonly digest: string;
  readonly date?: string | null;
  readonly packages?: readonly (NewPackage | null)[] | null;
  readonly package_database?: string;
}

const DUPLICATE_MESSAGE = "duplicated key not allowed";
/** SQL that reads a column as text, and NULL as empty. SQLite allows a value of any type in any column. */
const asText = (column: string): string => `CAST(coalesce(${column}, '') AS text)`;
const SELECT_IMAGES = `SELECT id, ${asText("name")}, ${asText("url")} FROM images WHERE deleted_at IS NULL`;
const SELECT_RELEASES_WHERE = `SELECT id, ${asText("digest")}, ${asText("date")} FROM releases WHERE`;

/** The images, releases and users in a Differ database. Rows with `deleted_at` are hidden. */
export class Catalogue {
  readonly #connection: Connection;

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  images(): Image[] {
    return this.#queryImages(SELECT_IMAGES).sort(byName);
  }

  image(name: string): Image {
    const [image] = this.#queryImages(`${SELECT_IMAGES} AND name = ?`, name);
    if (!image) {
      throw new BadRequest(`no image found with name ${name}`);
    }
    return image;
  }

  /** Oldest first. */
  releases({ id }: Image): Release[] {
    return this.#queryReleases("image_id = ?", id).sort(
      (a, b) => compareDates(a.date, b.date) || a.id - b.id,
    );
  }

  /**
   * Searches all images, as the original Differ does: after a rebase, ABRoot asks about a release of its
   * previous image.
   */
  release(digest: string): Release {
    const [release] = this.#queryReleases("digest = ?", digest);
    if (!release) {
      throw new BadRequest(`no release found with digest ${digest}`);
    }
    return release;
  }

  /**
   * SQLite builds the list as one JSON value, since a call for each row would take most of the time. The
   * unary plus stops SQLite from choosing the index on `deleted_at`, which matches nearly every row.
   */
  packages({ id }: Release): Package[] {
    const json = queryValue<string>(
      this.#connection,
      `SELECT json_group_array(json_object('name', ${asText("name")}, 'version', ${asText("version")}))
       FROM release_packages CROSS JOIN packages ON packages.id = package_id WHERE release_id = ? AND +deleted_at IS NULL`,
      id,
    );
    return (JSON.parse(json ?? "[]") as Package[]).sort(byName);
  }

  /** Undefined if the release was posted without the name of one. */
  packageDatabase({ id }: Release): PackageDatabase | undefined {
    if (!this.#exists("SELECT 1 FROM sqlite_master WHERE name = 'release_databases'")) {
      return undefined;
    }
    const sql = `SELECT ${asText("name")} FROM release_databases WHERE release_id = ?`;
    return databaseNamed(queryValue<string>(this.#connection, sql, id));
  }

  addImage(
    name: string,
    url: string,
    releases: readonly NewRelease[],
  ): { image: Image; releases: Release[] } {
    return inTransaction(this.#connection, () => {
      if (this.#exists("SELECT 1 FROM images WHERE name = ? OR url = ?", name, url)) {
        throw new BadRequest(DUPLICATE_MESSAGE);
      }
      const id = this.#insert(
        "INSERT INTO images (created_at, updated_at, name, url) VALUES (?1, ?1, ?2, ?3)",
        now(),
        name,
        url,
      );
      const image = { id, name, url };
      return { image, releases: releases.map((release) => this.#addRelease(image, release)) };
    });
  }

  addRelease(name: string, release: NewRelease): Release {
    return inTransaction(this.#connection, () => this.#addRelease(this.image(name), release));
  }

  hasUsers(): boolean {
    return this.#exists("SELECT 1 FROM auth LIMIT 1");
  }

  storedPassword(user: string): string | undefined {
    return queryValue<string>(
      this.#connection,
      `SELECT ${asText("pass")} FROM auth WHERE ${asText("name")} = ? AND pass IS NOT NULL ORDER BY ID DESC`,
      user,
    );
  }

  setPassword(user: string, hashed: string): void {
    inTransaction(this.#connection, () => {
      const { changes } = this.#connection
        .prepare(`UPDATE auth SET pass = ? WHERE ${asText("name")} = ?`)
        .run([hashed, user]);
      if (changes === 0) {
        this.#insert("INSERT INTO auth (name, pass) VALUES (?, ?)", user, hashed);
      }
    });
  }

  #addRelease(image: Image, { digest, date, packages, package_database }: NewRelease): Release {
    if (this.#exists("SELECT 1 FROM releases WHERE digest = ?", digest)) {
      throw new BadRequest(DUPLICATE_MESSAGE);
    }

    const createdAt = now();
    const releasedAt = date && date !== ZERO_DATE ? toStoredDate(date) : createdAt;
    const id = this.#insert(
      "INSERT INTO releases (created_at, updated_at, digest, image_id, date) VALUES (?1, ?1, ?2, ?3, ?4)",
      createdAt,
      digest,
      image.id,
      releasedAt,
    );
    this.#addPackages(id, packages ?? [], createdAt);
    if (package_database) {
      this.#connection.exec(RELEASE_DATABASES_TABLE);
      this.#insert("INSERT OR REPLACE INTO release_databases VALUES (?, ?)", id, package_database);
    }
    return { id, digest, date: toApiDate(releasedAt) };
  }

  /**
   * One statement inserts all the packages. The new rows are then those whose ID is above the earlier
   * maximum.
   */
  #addPackages(releaseId: number, packages: readonly (NewPackage | null)[], createdAt: string): void {
    const lastId = queryValue<number>(this.#connection, "SELECT coalesce(max(id), 0) FROM packages") ?? 0;
    const namesAndVersions = packages.map((entry) => [entry?.name ?? "", entry?.version ?? ""]);
    this.#insert(
      "INSERT INTO packages (created_at, updated_at, name, version) SELECT ?1, ?1, value ->> 0, value ->> 1 FROM json_each(?2)",
      createdAt,
      JSON.stringify(namesAndVersions),
    );
    this.#insert(
      "INSERT INTO release_packages (release_id, package_id) SELECT ?, id FROM packages WHERE id > ?",
      releaseId,
      lastId,
    );
  }

  #queryImages(sql: string, ...values: SqlValue[]): Image[] {
    const rows = queryRows<[number, string, string]>(this.#connection, sql, ...values);
    return rows.map(([id, name, url]) => ({ id, name, url }));
  }

  #queryReleases(condition: string, value: SqlValue): Release[] {
    const sql = `${SELECT_RELEASES_WHERE} ${condition} AND +deleted_at IS NULL`;
    const rows = queryRows<[number, string, string]>(this.#connection, sql, value);
    return rows.map(([id, digest, date]) => ({ id, digest, date: toApiDate(date) }));
  }

  #exists(sql: string, ...values: SqlValue[]): boolean {
    return queryRows(this.#connection, sql, ...values).length > 0;
  }

  /** Returns the ID of the last row inserted. */
  #insert(sql: string, ...values: SqlValue[]): number {
    return Number(this.#connection.prepare(sql).run(values).lastInsertRowid);
  }
}

const now = (): string => toStoredDate(new Date().toISOString());
