import { byName, type Package } from "../diff.ts";
import { type Connection, inTransaction, rows } from "./database-file.ts";
import { compareDates, shownDate, storedDate, ZERO_DATE } from "./dates.ts";

/** What the caller got wrong. Differ answers all of that with 400. */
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
}

const DUPLICATE = "duplicated key not allowed";
/** SQLite keeps any type in any column. */
const text = (column: string): string => `CAST(coalesce(${column}, '') AS text)`;
const IMAGES = `SELECT id, ${text("name")}, ${text("url")} FROM images WHERE deleted_at IS NULL`;
const RELEASES = `SELECT id, ${text("digest")}, ${text("date")} FROM releases WHERE`;

/** The images, releases and users in a Differ database. Rows with `deleted_at` are hidden. */
export class Catalogue {
  readonly #connection: Connection;

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  images(): Image[] {
    return this.#rows<[number, string, string]>(IMAGES)
      .map(([id, name, url]) => ({ id, name, url }))
      .sort(byName);
  }

  image(name: string): Image {
    const [row] = this.#rows<[number, string, string]>(`${IMAGES} AND name = ?`, name);
    if (!row) {
      throw new BadRequest(`no image found with name ${name}`);
    }
    return { id: row[0], name: row[1], url: row[2] };
  }

  /** Oldest first. */
  releases({ id }: Image): Release[] {
    return this.#releases("image_id = ?", id).sort((a, b) => compareDates(a.date, b.date) || a.id - b.id);
  }

  /** Of any image, as in Differ: after a rebase, ABRoot asks about a release of the image that it left. */
  release(digest: string): Release {
    const [release] = this.#releases("digest = ?", digest);
    if (!release) {
      throw new BadRequest(`no release found with digest ${digest}`);
    }
    return release;
  }

  /** As one value, since a call into SQLite for each row would take most of the time. The unary plus keeps it off the useless index. */
  packages({ id }: Release): Package[] {
    const [[list = "[]"] = []] = this.#rows<[string]>(
      `SELECT json_group_array(json_object('name', ${text("name")}, 'version', ${text("version")}))
       FROM release_packages CROSS JOIN packages ON packages.id = package_id WHERE release_id = ? AND +deleted_at IS NULL`,
      id,
    );
    return (JSON.parse(list) as Package[]).sort(byName);
  }

  addImage(
    name: string,
    url: string,
    releases: readonly NewRelease[],
  ): { image: Image; releases: Release[] } {
    return inTransaction(this.#connection, () => {
      if (this.#rows("SELECT 1 FROM images WHERE name = ? OR url = ?", name, url).length > 0) {
        throw new BadRequest(DUPLICATE);
      }
      const image = {
        id: this.#insert(
          "INSERT INTO images (created_at, updated_at, name, url) VALUES (?1, ?1, ?2, ?3)",
          now(),
          name,
          url,
        ),
        name,
        url,
      };
      return { image, releases: releases.map((release) => this.#addRelease(image, release)) };
    });
  }

  addRelease(name: string, release: NewRelease): Release {
    return inTransaction(this.#connection, () => this.#addRelease(this.image(name), release));
  }

  hasUsers(): boolean {
    return this.#rows("SELECT 1 FROM auth LIMIT 1").length > 0;
  }

  storedPassword(user: string): string | undefined {
    return this.#rows<[string]>(
      `SELECT ${text("pass")} FROM auth WHERE ${text("name")} = ? AND pass IS NOT NULL ORDER BY ID DESC`,
      user,
    )[0]?.[0];
  }

  setPassword(user: string, hashed: string): void {
    inTransaction(this.#connection, () => {
      const { changes } = this.#connection
        .prepare(`UPDATE auth SET pass = ? WHERE ${text("name")} = ?`)
        .run([hashed, user]);
      if (changes === 0) {
        this.#insert("INSERT INTO auth (name, pass) VALUES (?, ?)", user, hashed);
      }
    });
  }

  #addRelease(image: Image, { digest, date, packages }: NewRelease): Release {
    if (this.#rows("SELECT 1 FROM releases WHERE digest = ?", digest).length > 0) {
      throw new BadRequest(DUPLICATE);
    }
    const time = now();
    const stored = date && date !== ZERO_DATE ? storedDate(date) : time;
    const id = this.#insert(
      "INSERT INTO releases (created_at, updated_at, digest, image_id, date) VALUES (?1, ?1, ?2, ?3, ?4)",
      time,
      digest,
      image.id,
      stored,
    );
    const [[last = 0] = []] = this.#rows<[number]>("SELECT coalesce(max(id), 0) FROM packages");
    const pairs = JSON.stringify((packages ?? []).map((entry) => [entry?.name ?? "", entry?.version ?? ""]));
    this.#insert(
      "INSERT INTO packages (created_at, updated_at, name, version) SELECT ?1, ?1, value ->> 0, value ->> 1 FROM json_each(?2)",
      time,
      pairs,
    );
    this.#insert(
      "INSERT INTO release_packages (release_id, package_id) SELECT ?, id FROM packages WHERE id > ?",
      id,
      last,
    );
    return { id, digest, date: shownDate(stored) };
  }

  #releases(condition: string, value: string | number): Release[] {
    return this.#rows<[number, string, string]>(
      `${RELEASES} ${condition} AND +deleted_at IS NULL`,
      value,
    ).map(([id, digest, date]) => ({ id, digest, date: shownDate(date) }));
  }

  #rows<Row extends unknown[]>(sql: string, ...values: (string | number)[]): Row[] {
    return rows<Row>(this.#connection, sql, ...values);
  }

  #insert(sql: string, ...values: (string | number)[]): number {
    return Number(this.#connection.prepare(sql).run(values).lastInsertRowid);
  }
}

const now = (): string => storedDate(new Date().toISOString());
