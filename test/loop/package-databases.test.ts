import { execFile, execFileSync, spawnSync } from "node:child_process";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { promisify } from "node:util";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { installedPackages } from "../../src/distro/packages/in-image.ts";
import { databaseNamed } from "../../src/distro/packages/registry.ts";
import { canRun } from "../support/capabilities.ts";
import { folderWith, installer } from "../support/cli.ts";
import {
  ADMIN,
  diffOf,
  imageOf,
  NO_CHANGES,
  packagesOf,
  sqlite,
  startDiffer,
  statusFile,
  statusText,
} from "../support/differ.ts";
import { directory, file, hardlink, Layout, layerOf, symlink } from "../support/images.ts";
import { PROJECT } from "../support/machine.ts";
import { listen } from "../support/network.ts";
import { apkFile, apkText, ndbOf, pacmanFiles, rpmDatabase, withLoggedChange } from "../support/packages.ts";

const CORPUS = join(process.env.INSTALLER_CORPUS ?? "/nonexistent", "packages");
const SYSIMAGE = "usr/lib/sysimage/rpm";
const SQLITE = "var/lib/rpm/rpmdb.sqlite";

const shell = (script, options) =>
  execFileSync("bash", ["-ec", script], { encoding: "utf8", ...options }).trim();
const signOf = (database, [a, b]) => Math.sign(databaseNamed(database).compareVersions(a, b)) + 0;

/** What `diff` says of an image with these layers, beside one that has no packages. */
async function listed(...layers) {
  const folder = folderWith();
  return listedIn(await imageOf(folder, "new", ...layers));
}

async function listedIn(image) {
  const result = installer(["diff", await imageOf(folderWith(), "none", [statusFile({})]), image, "--json"]);
  const added = result.status === 0 ? JSON.parse(result.stdout).added : [];
  return { ...result, packages: added.map(({ name, new_version }) => `${name} ${new_version}`) };
}

/** Pairs of versions that share a start, so that their later parts get to decide. */
function randomPairs(count) {
  const pieces = "0 00 1 01 2 10 18446744073709551617 . . .. + _ ~ ^ a b Z rc".split(" ");
  const run = fc.array(fc.constantFrom(...pieces), { maxLength: 3 }).map((parts) => parts.join(""));
  const twice = (part) => fc.tuple(part, part, fc.boolean()).map(([a, b, isSame]) => [a, isSame ? a : b]);
  const epoch = fc.constantFrom("", "", "", "", "", "", "0:", "1:", "01:", "10:");
  const release = fc.oneof(
    fc.constant(""),
    run.map((text) => `-1${text}`),
  );
  const start = fc.constantFrom("1", "1", "1", "01", "a");
  const pair = fc
    .tuple(twice(epoch), twice(start), twice(run), twice(run), twice(release))
    .map((parts) => [0, 1].map((side) => parts.map((part) => part[side]).join("")));
  return fc.sample(pair, { seed: 17, numRuns: count });
}

describe.runIf(canRun("loop"))("the order of versions", () => {
  const RPM_ORDER = `%{lua: for line in io.lines() do
    local a, b = line:match("(%S+) (%S+)"); print(rpm.vercmp(a, b) .. "\\n") end}`;

  test.for([
    ["rpm", 5000, 'rpm --eval "$LUA"'],
    ["pacman", 800, 'while read -r a b; do vercmp "$a" "$b"; done'],
  ])("is %s's own", ([database, count, script]) => {
    const pairs = randomPairs(count);
    const input = pairs.map((pair) => `${pair.join(" ")}\n`).join("");
    const expected = shell(script, { input, env: { ...process.env, LUA: RPM_ORDER } })
      .split("\n")
      .map(Number);
    for (const sign of [-1, 0, 1]) {
      expect(expected.filter((other) => other === sign).length).toBeGreaterThan(30);
    }
    expect(pairs.filter((pair, index) => signOf(database, pair) !== expected[index])).toEqual([]);
  });

  test("is apk's, as its manual gives it", () => {
    const ascending =
      `0.9 1 1.0_alpha_pre2 1.0_alpha 1.0_alpha2 1.0_alpha10 1.0_beta 1.0_pre1 1.0_rc1 1.0_rc1-r1 1.0
      1.0-r0 1.0-r9 1.0-r10 1.0~12ab 1.0~12ab-r1 1.0~2f 1.0_cvs 1.0_svn 1.0_git20240101 1.0_hg 1.0_p 1.0_p9 1.0_p10
      1.0a 1.0b-r1 1.0.0 1.0015 1.002 1.09 1.1 1.9 1.10 006 7`.split(/\s+/);
    const pairs = ascending.flatMap((a, i) => ascending.map((b, j) => [a, b, Math.sign(i - j)]));
    expect(pairs.filter((pair) => signOf("apk", pair) !== pair[2])).toEqual([]);
  });
});

describe.runIf(canRun("loop"))("diff", () => {
  test("knows rpm's epochs, kernels, keys and architectures", async () => {
    const folder = folderWith();
    const image = (name, ...packages) => imageOf(folder, name, [file(SQLITE, rpmDatabase(...packages))]);
    const both = [
      ["kernel", "6.10-1"],
      ["libc", "2-1"],
    ];
    const old = await image(
      "old",
      ...both,
      ["kernel", "6.9-1"],
      ["libc", "2-1", "i686"],
      ["vim", "9.1-1"],
      ["gpg-pubkey", "fd431d51-4ae0493b", "noarch"],
      ["git", "2^git1-1"],
    );
    const now = await image(
      "new",
      ...both,
      ["kernel", "6.11-1"],
      ["vim", "2:8.0-1"],
      ["gpg-pubkey", "5a6340b3-6229229e", "noarch"],
      ["git", "2.1-1"],
    );
    expect(diffOf(old, now)).toEqual({
      added: [{ name: "gpg-pubkey", new_version: "5a6340b3-6229229e" }],
      downgraded: [],
      removed: [
        { name: "gpg-pubkey", previous_version: "fd431d51-4ae0493b" },
        { name: "libc.i686", previous_version: "2-1" },
      ],
      upgraded: [
        { name: "git", previous_version: "2^git1-1", new_version: "2.1-1" },
        { name: "kernel", previous_version: "6.9-1", new_version: "6.11-1" },
        { name: "vim", previous_version: "9.1-1", new_version: "2:8.0-1" },
      ],
    });
  });

  test("finds each database where its distributions keep it", async () => {
    const database = rpmDatabase(["a", "1-1"], ["b", "1-1"]);
    const { main, wal } = withLoggedChange(
      database,
      "DELETE FROM Packages WHERE hnum = (SELECT hnum FROM Name WHERE key = 'b')",
    );
    const link = symlink("var/lib/rpm", `../../${SYSIMAGE}`);
    const logged = [file(SQLITE, main), file(`${SQLITE}-wal`, wal)];
    for (const [expected, ...layers] of [
      ["a 1-1", logged],
      ["a 1-1, b 1-1", logged, [file("var/lib/rpm/.wh.rpmdb.sqlite-wal", "")]],
      ["a 1-1, b 1-1", [file(`${SYSIMAGE}/rpmdb.sqlite`, "old"), link], [file(SQLITE, database)]],
      ["a 1-1, b 1-1", [file(`${SYSIMAGE}/Packages.db`, ndbOf(database)), file("var/lib/rpm/Packages")]],
      [
        "a 1-1, b 1-1",
        [file("ostree/ab.file", database), hardlink("usr/share/rpm/rpmdb.sqlite", "ostree/ab.file")],
      ],
      ["a 1-1, b 1-1", [file(SQLITE, database)], [statusFile({}), ...pacmanFiles({})]],
      ["rpm 4", [statusFile({ rpm: "4" })], [file(SQLITE, database)]],
      ["rpm 1:4-1", [file(SQLITE, database), ...pacmanFiles({ rpm: "1:4-1" })]],
      [
        "a-b 2-1",
        pacmanFiles({ "a-b": "1-1" }),
        [file("var/lib/pacman/local/.wh.a-b-1-1", ""), ...pacmanFiles({ "a-b": "2-1" })],
      ],
      ["a 1-r0", [apkFile({ a: "1-r0" }, "usr/lib/apk/db/installed"), symlink("lib", "usr/lib")]],
    ]) {
      const { packages, stderr } = await listed(...layers);
      expect(packages.join(", "), stderr).toBe(expected);
    }
  });

  test("replaces every package between two families, and says so", async () => {
    const folder = folderWith();
    const images = [
      await imageOf(folder, "old", [statusFile({ a: "1" })]),
      await imageOf(folder, "new", [apkFile({ a: "2" })]),
    ];
    expect(installer(["diff", ...images]).stderr).toMatch(/dpkg's and the new one's are apk's/);
    expect(diffOf(...images)).toEqual({
      ...NO_CHANGES,
      added: [{ name: "a", new_version: "2" }],
      removed: [{ name: "a", previous_version: "1" }],
    });
  });

  test("fetches no layer twice", async () => {
    const layout = new Layout(join(folderWith(), "image"));
    const layers = [[apkFile({ a: "1" })], [apkFile({ a: "2" })], [directory("etc")]];
    const { descriptor } = layout.image(await Promise.all(layers.map(layerOf)));
    const blobs = [];
    const host = await listen(({ url }, response) => {
      const [, digest] = /blobs\/(.*)/.exec(url) ?? [];
      blobs.push(...(digest ? [digest] : []));
      response.setHeader("content-type", descriptor.mediaType);
      response.end(readFileSync(layout.pathOf(digest ? { digest } : descriptor)));
    });
    const old = await imageOf(folderWith(), "old", [apkFile({ a: "1" })]);
    const program = join(PROJECT, "dist/installer.js");
    const { stdout } = await promisify(execFile)(process.execPath, [
      program,
      "diff",
      old,
      `${host}/os:1`,
      "--plain-http",
    ]);
    expect(stdout).toMatch(/upgraded +a +1 +2/);
    // The config, and three layers.
    expect(blobs).toHaveLength(4);
  });

  test("refuses a database that it cannot read, by name", async () => {
    const database = rpmDatabase(["a", "1-1"]);
    const endless = withLoggedChange(
      database,
      `DROP TABLE Packages; CREATE VIEW Packages (hnum, blob) AS
       WITH RECURSIVE n(x) AS (SELECT 1 UNION ALL SELECT x + 1 FROM n) SELECT x, x FROM n;`,
    );
    for (const [reason, ...entries] of [
      ["is a Berkeley DB", file("var/lib/rpm/Packages")],
      ["is corrupt", file(SQLITE, database.subarray(0, 9000))],
      // The second page is the root of the table of packages, and its first byte is the page's type.
      ["is corrupt", file(SQLITE, Buffer.from(database).fill(0, 4096, 4097))],
      ["is corrupt: it has no plain table", file(SQLITE, endless.main), file(`${SQLITE}-wal`, endless.wal)],
      ["is corrupt", file(`${SYSIMAGE}/Packages.db`, ndbOf(database).subarray(0, -16))],
      ["is corrupt", file("lib/apk/db/installed", "P:a\n")],
      ["is corrupt", file("var/lib/dpkg/status", "junk")],
      ["has more than 200000 packages", file("lib/apk/db/installed", "P:a\nV:1\n\n".repeat(200_001))],
    ]) {
      const { status, stderr } = await listed(entries);
      expect(stderr).toContain(`/${entries[0].name} ${reason}`);
      expect(status).toBe(4);
    }
  });

  test("refuses an oversized log, rather than leave it out", async () => {
    const cwd = folderWith({ db: rpmDatabase(["a", "1-1"]) });
    shell(
      `install -D db root/${SQLITE}; mkdir root/etc; truncate -s 257M root/${SQLITE}-wal
      mksquashfs root root.squashfs -quiet -no-progress; tar -C root -c . | zstd -1q > root.tar.zst`,
      { cwd },
    );
    for (const name of ["root.squashfs", "root.tar.zst"]) {
      const { status, stderr } = await listedIn(join(cwd, name));
      expect(stderr).toMatch(/rpmdb.sqlite-wal"? is larger than 256/);
      expect(status).toBe(4);
    }
  });

  test.for([
    ["var/lib/dpkg/status", "250M", "is larger than 64"],
    ["var/lib/dpkg/status", "60M", "is corrupt"],
    ["lib/apk/db/installed", "60M", "is corrupt"],
  ])("refuses %s with %s of rubbish in bounded memory", ([path, size, reason]) => {
    const cwd = folderWith({
      "peak.cjs": 'process.on("exit", () => console.log(process.resourceUsage().maxRSS));',
    });
    shell(
      `mkdir -p root/etc root/${dirname(path)}; yes $'\\xff rubbish' | head -c ${size} > root/${path}
      mksquashfs root root.squashfs -quiet -no-progress -comp zstd -Xcompression-level 1
      tar -C root -c . | zstd -1q > root.tar.zst; rm -r root`,
      { cwd },
    );
    for (const name of ["root.squashfs", "root.tar.zst"]) {
      const argv = ["--require", "./peak.cjs", join(PROJECT, "dist/installer.js"), "inspect", name];
      const { status, stdout, stderr } = spawnSync(process.execPath, argv, { cwd, encoding: "utf8" });
      expect(stderr).toContain(`/${path} ${reason}`);
      expect(status).toBe(4);
      expect(Number.parseInt(stdout, 10)).toBeLessThan(250 * 1024);
    }
  });

  test.runIf(existsSync(CORPUS))("reads the databases of real distributions", async () => {
    const cwd = folderWith();
    const read = async (name) => {
      shell(
        `mksquashfs ${CORPUS}/${name} ${name}.squashfs -quiet -no-progress -comp zstd -Xcompression-level 1`,
        { cwd },
      );
      return (await listedIn(join(cwd, `${name}.squashfs`))).packages;
    };
    for (const [name, count, example] of [
      ["suse", 35, "bash 4.4-19.6.1"],
      ["alpine", 14, "musl 1.2.3-r0"],
      ["arch", 3, "gmp 6.2.1-2"],
    ]) {
      const packages = await read(name);
      expect(packages).toHaveLength(count);
      expect(packages).toContain(example);
    }
    // Debian 13's rpm would pass over two packages whose signatures it finds malformed.
    const byRpm = shell(
      `install -D ${CORPUS}/mariner/${SQLITE} db/rpmdb.sqlite; rpm --nosignature --dbpath $PWD/db -qa --qf '%{NAME} %{EVR}\\n'`,
      { cwd },
    );
    expect((await read("mariner")).sort()).toEqual(byRpm.split("\n").sort());
  });
});

test.runIf(canRun("loop"))(
  "a damaged database gives a list or an error that names it, and nothing else",
  async () => {
    const database = rpmDatabase(["a", "1:1-1"], ["b", "2-1"]);
    const versions = { a: "1", b: "2" };
    // SQLite's schema and the table of packages are in the first pages.
    const edits = fc.array(fc.tuple(fc.nat(16_383), fc.constantFrom(0, 1, 10, 58, 128, 255)), {
      minLength: 1,
      maxLength: 40,
    });
    for (const [path, intact] of [
      [`/${SQLITE}`, database],
      [`/${SYSIMAGE}/Packages.db`, ndbOf(database)],
      ["/lib/apk/db/installed", Buffer.from(apkText(versions))],
      ["/var/lib/dpkg/status", Buffer.from(statusText(versions))],
    ]) {
      let refusals = 0;
      for (const [changes, isCut] of fc.sample(
        fc.tuple(
          edits,
          fc.nat(9).map((n) => n === 0),
        ),
        { seed: 17, numRuns: 250 },
      )) {
        const content = Buffer.from(isCut ? intact.subarray(0, changes[0][0] % intact.length) : intact);
        for (const [offset, byte] of changes) {
          content[offset % intact.length] = byte;
        }
        const list = (folder) => (folder === dirname(path) ? [basename(path)] : []);
        const read = async (query) =>
          query.paths(list).map((other) => (other === path ? content : undefined));
        await installedPackages({ read }).catch((error) => {
          expect(error).toMatchObject({ category: "content", message: expect.stringContaining(path) });
          refusals++;
        });
      }
      expect(refusals).toBeGreaterThan(10);
      expect(readdirSync("/proc/self/fd").length).toBeLessThan(100);
    }
  },
);

test.runIf(canRun("loop"))("Differ orders a release's versions as its own database does", async () => {
  const folder = folderWith();
  const path = join(folder, "differ.db");
  let server = await startDiffer(path);
  const publish = async (digest, entries) => {
    const args = [await imageOf(folder, digest, entries), server.url, "--name", "os", "--digest", digest];
    expect(installer(["differ", "publish", ...args, "--plain-http"], { env: ADMIN })).toMatchObject({
      status: 0,
    });
  };
  const kinds = async (from, to) => {
    const diff = await server.get(`/images/os/diff?old_digest=${from}&new_digest=${to}`);
    return Object.keys(NO_CHANGES).filter((kind) => diff[kind].length > 0);
  };

  // As an earlier client posts them. For dpkg, unlike pacman, 1.0rc is after 1.0.
  const releases = ["1.0rc-1", "1.0-1"].map((a) => ({ digest: a, packages: packagesOf({ a }) }));
  await server.add("/images/new", { name: "os", url: "os", releases });
  expect(await kinds("1.0rc-1", "1.0-1")).toEqual(["downgraded"]);

  await publish("rc", pacmanFiles({ a: "1.0rc-1" }));
  await publish("final", pacmanFiles({ a: "1.0-1" }));
  await publish("debian", [statusFile({ a: "1.0-1" })]);
  await server.stop();
  server = await startDiffer(path);
  expect(await kinds("rc", "final")).toEqual(["upgraded"]);
  expect(await kinds("1.0rc-1", "final")).toEqual(["upgraded"]);
  expect(await kinds("final", "debian")).toEqual(["added", "removed"]);
  expect(Object.keys((await server.get("/images/os/rc")).release)).toEqual(["digest", "date", "packages"]);
  expect(sqlite(path, "PRAGMA user_version")).toBe("1");
  expect(
    (await server.post("/images/os/new", { digest: "x", packages: [], package_database: "x" })).status,
  ).toBe(400);
});
