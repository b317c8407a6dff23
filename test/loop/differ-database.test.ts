import { scryptSync } from "node:crypto";
import { once } from "node:events";
import { existsSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test, vi } from "vitest";
import { canRun } from "../support/capabilities.ts";
import { folderWith, installer } from "../support/cli.ts";
import {
  ADMIN,
  LOGIN,
  LOOPBACK,
  NO_CHANGES,
  NO_VARIABLES,
  packagesOf,
  sqlite,
  startDiffer,
} from "../support/differ.ts";

const MODEL =
  "`id` integer PRIMARY KEY AUTOINCREMENT,`created_at` datetime,`updated_at` datetime,`deleted_at` datetime";
const TIME = "'2023-11-26 12:56:53.377838864+00:00'";
const [LIVE, DELETED] = [`${TIME},${TIME},NULL`, `${TIME},${TIME},${TIME}`];
const AUTH = "create table auth(ID INTEGER NOT NULL PRIMARY KEY, name, pass TEXT);";
/** In gorm's spelling, with hidden rows in each table, and a link to a row that is gone. */
const ORIGINAL = `${AUTH}
  insert into auth values (1, 'admin', 'plain'), (2, 1234, 5678);
  CREATE TABLE \`images\` (${MODEL},\`name\` text,\`url\` text,CONSTRAINT \`uni_images_name\` UNIQUE (\`name\`),CONSTRAINT \`uni_images_url\` UNIQUE (\`url\`));
  CREATE TABLE \`releases\` (${MODEL},\`digest\` text,\`image_id\` integer,\`date\` datetime,CONSTRAINT \`fk_images_releases\` FOREIGN KEY (\`image_id\`) REFERENCES \`images\`(\`id\`),CONSTRAINT \`uni_releases_digest\` UNIQUE (\`digest\`));
  CREATE TABLE \`packages\` (${MODEL},\`name\` text,\`version\` text);
  CREATE TABLE \`release_packages\` (\`release_id\` integer,\`package_id\` integer,PRIMARY KEY (\`release_id\`,\`package_id\`),CONSTRAINT \`fk_release_packages_release\` FOREIGN KEY (\`release_id\`) REFERENCES \`releases\`(\`id\`),CONSTRAINT \`fk_release_packages_package\` FOREIGN KEY (\`package_id\`) REFERENCES \`packages\`(\`id\`));
  ${["images", "releases", "packages"].map((table) => `CREATE INDEX idx_${table}_deleted_at ON ${table}(deleted_at);`).join("")}
  INSERT INTO images VALUES (1,${LIVE},'desktop','u1'), (2,${DELETED},'hidden','u2');
  INSERT INTO releases VALUES (1,${LIVE},'new',1,'2023-11-26 10:00:00-03:00'), (2,${LIVE},'old',1,${TIME}), (3,${DELETED},'hidden',1,'2030-01-01 00:00:00+00:00');
  INSERT INTO packages VALUES (1,${LIVE},'certs','20240203'), (2,${LIVE},'odd','not a version'), (3,${DELETED},'hidden','1'),
    (4,${LIVE},'certs','20230311ubuntu1'), (5,${LIVE},'odd','not a version'), (6,${LIVE},'blank',NULL);
  INSERT INTO release_packages VALUES (1,1), (1,2), (1,3), (1,6), (1,7000000), (2,4), (2,5), (2,6);`;

const IMAGE = { name: "os", url: "os" };
const releaseOf = (digest, count) => ({
  digest,
  packages: Array.from({ length: count }, (_, n) => ({ name: `package-${n}`, version: digest })),
});
/** Each release with the number of its own packages, and then the number of all. */
const COUNTS = `PRAGMA integrity_check;
  SELECT digest, (SELECT count(*) FROM release_packages JOIN packages ON packages.id = package_id
    WHERE release_id = releases.id AND version = digest) FROM releases ORDER BY digest;
  SELECT count(*), (SELECT count(*) FROM release_packages) FROM packages;`;

function databaseWith(sql) {
  const database = join(folderWith(), "differ.db");
  if (sql) {
    sqlite(database, sql);
  }
  return database;
}

const serve = (database, env) =>
  installer(["differ", "serve", database, ...LOOPBACK], {
    env: { ...NO_VARIABLES, ...env },
    timeout: 120_000,
  });

describe.runIf(canRun("loop"))("the Differ server's database", () => {
  test("Differ's own opens whole and unchanged, and takes more from its users", async () => {
    const database = databaseWith(ORIGINAL);
    const before = readFileSync(database);
    const server = await startDiffer(undefined, { ...ADMIN, db_path: database });
    const releases = [
      { digest: "old", date: "2023-11-26T12:56:53.377838864Z" },
      { digest: "new", date: "2023-11-26T10:00:00-03:00" },
    ];
    expect(await server.get("/images/")).toEqual({ images: [{ name: "desktop", url: "u1", releases }] });
    expect(await server.get("/images/desktop/latest")).toEqual({
      release: {
        ...releases[1],
        packages: packagesOf({ blank: "", certs: "20240203", odd: "not a version" }),
      },
    });
    expect(await server.get("/images/desktop/diff?old_digest=old&new_digest=new")).toMatchObject({
      ...NO_CHANGES,
      upgraded: [{ name: "certs" }],
    });
    for (const path of ["hidden", "desktop/hidden"]) {
      expect((await server.ask("GET", `/images/${path}`)).status).toBe(400);
    }
    for (const login of [LOGIN, "admin:plai", "admin:5678"]) {
      expect((await server.post("/images/new", IMAGE, login)).status).toBe(401);
    }
    expect((await server.post("/images/desktop/new", releaseOf("hidden", 1), "admin:plain")).status).toBe(
      400,
    );
    expect(readFileSync(database).equals(before)).toBe(true);

    await server.add(
      "/images/desktop/new",
      { ...releaseOf("more", 2), date: "2024-05-06T07:08:09.10Z" },
      "1234:5678",
    );
    expect(sqlite(database, "SELECT digest, image_id, date FROM releases WHERE id = 4")).toBe(
      "more|1|2024-05-06 07:08:09.1+00:00",
    );
    expect(sqlite(database, "SELECT package_id FROM release_packages WHERE release_id = 4")).toBe("7\n8");

    expect(
      installer(["differ", "user", database, "admin"], { env: { admin_password: "better" } }).status,
    ).toBe(0);
    expect(sqlite(database, "SELECT name, substr(pass, 1, 8) FROM auth")).toBe("admin|$scrypt$\n1234|5678");
    expect((await server.post("/images/new", IMAGE, "admin:plain")).status).toBe(401);
    await server.add("/images/new", IMAGE, "admin:better");
  });

  test("a new one has Differ's tables, is private, and holds only a hash of the password", async () => {
    const database = databaseWith();
    const server = await startDiffer(database);
    const shape = `SELECT m.name, c.name, lower(c.type), c.pk FROM sqlite_master m, pragma_table_info(m.name) c ORDER BY 1, c.cid;
      SELECT name FROM sqlite_master WHERE type = 'index' ORDER BY 1`;
    expect(sqlite(database, shape)).toBe(sqlite(databaseWith(ORIGINAL), shape));
    expect(statSync(database).mode & 0o777).toBe(0o600);
    expect(sqlite(database, "PRAGMA user_version; SELECT ID, name FROM auth")).toBe("1\n1|ci");
    const stored = sqlite(database, "SELECT pass FROM auth");
    const salt = stored.split("$")[3];
    const key = scryptSync(ADMIN.admin_password, salt, 32, { N: 32768, r: 8, p: 1, maxmem: 2 ** 26 });
    expect(stored).toBe(`$scrypt$1$${salt}$${key.toString("hex")}`);
    expect(readFileSync(database).includes(ADMIN.admin_password)).toBe(false);
    expect((await server.post("/images/new", IMAGE, `ci:${stored}`)).status).toBe(401);
  });

  test("without users it is read-only, until one is added", async () => {
    const database = databaseWith(AUTH);
    const server = await startDiffer(database);
    expect(await server.get("/images/")).toEqual({ images: [] });
    for (const path of ["/images/new", "/images/os/new"]) {
      expect(await server.post(path, IMAGE)).toMatchObject({
        status: 404,
        body: "404 page not found",
        headers: { "content-type": "text/plain" },
      });
    }
    expect((await server.stop()).stderr).toContain("read-only");
    expect(installer(["differ", "user", database, "ci"], { env: ADMIN }).status).toBe(0);
    expect(await (await startDiffer(database, {})).add("/images/new", IMAGE)).toEqual({ image: IMAGE });
  });

  test.each([
    ["a later version", () => databaseWith(`${ORIGINAL} PRAGMA user_version = 2`), /version 2/],
    ["another program's", () => databaseWith("CREATE TABLE notes (text)"), /something else/],
    ["a text file", () => join(folderWith({ text: "words ".repeat(100) }), "text"), /not a database/],
  ])("%s is refused, and left alone", (_, make, reason) => {
    const database = make();
    const before = readFileSync(database);
    const { status, stderr } = serve(database, ADMIN);
    expect(stderr).toMatch(reason);
    expect(status).toBeGreaterThan(0);
    expect(readFileSync(database).equals(before)).toBe(true);
  });

  test("none is made without a first user that could log in", () => {
    const database = databaseWith();
    const user = (name, admin_password) =>
      installer(["differ", "user", database, name], { env: { admin_password } });
    expect(serve(database, { admin_user: "ci" }).stderr).toContain("admin_password");
    expect(user("a:b", "x").stderr).toContain("colon");
    expect(user("ci", "").stderr).toContain("empty");
    expect(user("ci", undefined).stderr).toContain("no terminal");
    expect(existsSync(database)).toBe(false);
  });

  test("concurrent posts to two servers each store a whole release, and a digest once", async () => {
    const database = databaseWith();
    const servers = await Promise.all([startDiffer(database), startDiffer(database)]);
    await servers[0].add("/images/new", IMAGE);
    const posts = ["a", "b", "c", "d"].flatMap((digest) =>
      servers.map((server) => server.post("/images/os/new", releaseOf(digest, 1000))),
    );
    const answers = (await Promise.all(posts)).map(
      ({ status, json }) => `${status} ${json.error ?? json.release.digest}`,
    );
    expect(answers.sort()).toEqual([
      "200 a",
      "200 b",
      "200 c",
      "200 d",
      ...Array(4).fill("400 duplicated key not allowed"),
    ]);
    expect(sqlite(database, COUNTS)).toBe("ok\na|1000\nb|1000\nc|1000\nd|1000\n4000|4000");
  });

  test("a post that fails or is killed halfway leaves nothing, and can be made again", async () => {
    const database = databaseWith();
    const server = await startDiffer(database);
    await server.add("/images/new", IMAGE);
    await server.add("/images/os/new", releaseOf("a", 10));
    const atLastTable = (action) =>
      sqlite(
        database,
        `DROP TRIGGER IF EXISTS trap; CREATE TRIGGER trap AFTER INSERT ON release_packages BEGIN ${action}; END`,
      );

    atLastTable("SELECT RAISE(FAIL, 'no room')");
    expect(await server.post("/images/os/new", releaseOf("b", 10))).toMatchObject({
      status: 500,
      json: { error: "no room" },
    });
    expect(sqlite(database, COUNTS)).toBe("ok\na|10\n10|10");

    // This never ends, and the release is too large for SQLite's cache, so the kill meets a half-written file.
    atLastTable("SELECT count(*) FROM packages a, packages b, packages c WHERE a.id + b.id + c.id = 0");
    const { size } = statSync(database);
    const post = server.post("/images/os/new", releaseOf("b", 40_000)).catch(() => "cut off");
    await vi.waitUntil(() => statSync(database).size > size, { timeout: 120_000 });
    await server.stop("SIGKILL");
    expect(await post).toBe("cut off");
    expect(existsSync(`${database}-journal`)).toBe(true);

    const next = await startDiffer(database);
    expect((await next.get("/images/os")).image.releases).toMatchObject([{ digest: "a" }]);
    expect(sqlite(database, `${COUNTS} DROP TRIGGER trap`)).toBe("ok\na|10\n10|10");
    await next.add("/images/os/new", releaseOf("b", 10));
    await next.stop("SIGKILL");
    expect(sqlite(database, COUNTS)).toBe("ok\na|10\nb|10\n20|20");
  });

  test("SIGTERM closes the port, and lets an open request end", async () => {
    const database = databaseWith();
    const server = await startDiffer(database);
    await server.add("/images/new", IMAGE);
    const headers = { expect: "100-continue", connection: "keep-alive" };
    const { sending, answer } = server.open("POST", "/images/os/new", { login: LOGIN, headers });
    await once(sending, "continue");
    const ended = server.stop();
    await vi.waitFor(() => expect(server.ask("GET", "/status")).rejects.toThrow("ECONNREFUSED"), {
      timeout: 120_000,
    });
    sending.end(JSON.stringify(releaseOf("a", 100)));
    expect((await answer).status).toBe(200);
    expect(await ended).toEqual({ status: 0, stderr: "" });
    expect(sqlite(database, COUNTS)).toBe("ok\na|100\n100|100");
  });
});
