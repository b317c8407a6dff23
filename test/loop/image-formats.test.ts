// The installer's own parsers of EROFS and squashfs, on images that the real tools made, whole and damaged.

import { spawnSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { InstallerError } from "../../src/core/errors.ts";
import { readErofsIndex } from "../../src/sources/erofs/listing.ts";
import { readSuperblock } from "../../src/sources/erofs/superblock.ts";
import { findXattrs } from "../../src/sources/squashfs/xattrs.ts";
import { Host } from "../../src/system/exec/host.ts";
import { canRun } from "../support/capabilities.ts";
import { useLocalMachine } from "../support/fixtures.ts";

const OPAQUE = "trusted.overlay.opaque";
/** erofs-utils has every compression from 1.8 on. Debian 12's has only lz4. */
const hasNewMkfs = /zstd/.test(spawnSync("mkfs.erofs", ["-V"], { encoding: "utf8" }).stdout ?? "");

describe.runIf(canRun("loop"))("reading image formats", () => {
  const machine = useLocalMachine();
  const host = new Host(() => {});
  const at = (name) => join(machine.folder, name);
  const indexOf = async (name) => readErofsIndex(host, readSuperblock(at(name)));

  beforeAll(() =>
    machine.sh(`
      mkdir -p tree/{many,a/b} small/d; cd tree
      head -c 300K "$(command -v busybox)" > program; seq 30000 > text; : > empty; echo x > a/b/zoë
      { head -c 9000 /dev/urandom; seq 9000; head -c 21000 /dev/urandom; } > mixed
      { echo shifted; cat text; } > similar; head -c 8192 text > blocks; truncate -s 1M hole
      ln text twin; ln -s a/b link; mkfifo pipe; chown 70000:5 mixed; chmod 4750 mixed; setfattr -n user.k -v v text
      mkdir many/folder-with-a-long-name-{1..600}
      setfattr -n ${OPAQUE} -v y a/b many/*-599; setfattr -n trusted.other -v y a/b a
      cd ../small; seq 9000 > d/text; ln -s d link; echo x > x; setfattr -n ${OPAQUE} -v y d`),
  );

  async function expectSameTree(options) {
    await machine.sh(`rm -f tree.erofs; mkfs.erofs --quiet ${options} tree.erofs tree`);
    const index = await indexOf("tree.erofs");
    const listed = [...index.entries].map(
      ([path, { mode, uid, gid, target = "" }]) => `${path} ${mode.toString(8)} ${uid}:${gid} ${target}`,
    );
    const found = await machine.sh("find tree -printf '/%P %m %U:%G %l\\n'");
    expect(listed.sort()).toEqual(found.split("\n").sort());
    for (const [path, { type }] of index.entries) {
      if (type === "file") {
        expect((await index.readBytes(path)).equals(readFileSync(at(`tree${path}`))), path).toBe(true);
      }
    }
    const sizes = await machine.sh("find tree -type f ! -name twin -printf '%s\\n'");
    expect(index.storedBytes()).toBe(sizes.split("\n").reduce((sum, size) => sum + Number(size), 0));
  }

  test.for([
    "",
    "-T0 -Enoinline_data",
    "--chunksize=8192",
    "-zlz4",
    "-zlz4hc -C65536",
    "-zlz4 -Elegacy-compress",
    "-zlz4hc -Eztailpacking",
  ])("an EROFS made with '%s' has the tree's entries and content", (options) => expectSameTree(options));

  test
    .runIf(hasNewMkfs)
    .for([
      "-zlzma -C1048576 -Eall-fragments",
      "-zlzma -C16384 -Efragments,dedupe",
      "-zlz4hc -Efragments,dedupe,ztailpacking",
      "-zlz4 -Efragments",
      "-zlz4 -C16384 -Elegacy-compress,fragments",
      "-zdeflate -C8192 -Eztailpacking",
      "-zzstd -C65536 -Ededupe",
      "-zlz4 -b512",
    ])("so has one that a newer mkfs.erofs made with '%s'", (options) => expectSameTree(options));

  test.for(["-comp gzip", "-comp xz", "-comp lz4", "-comp zstd", "-noI -noX -no-exports -no-fragments"])(
    "the attributes in a squashfs made with '%s' are found",
    async (options) => {
      await machine.sh(`mksquashfs tree tree.squashfs -noappend -quiet -no-progress ${options}`);
      const found = await findXattrs(host, at("tree.squashfs"), [OPAQUE, "user.k"]);
      expect(
        Object.fromEntries([...found].map(([path, xattrs]) => [path, Object.fromEntries(xattrs)])),
      ).toEqual({
        "/a/b": { [OPAQUE]: "y" },
        "/many/folder-with-a-long-name-599": { [OPAQUE]: "y" },
        "/text": { "user.k": "v" },
        "/twin": { "user.k": "v" },
      });
    },
  );

  /** Changes a few bytes between `start` and `end`, many times over. `read` must succeed, or blame the content. */
  async function fuzz(name, start, end, read) {
    const original = readFileSync(at(name));
    let state = 1;
    const random = (limit) => {
      state = (state * 48271) % 2147483647;
      return state % limit;
    };
    let refusals = 0;
    for (let round = 0; round < 300; round++) {
      const bytes = Buffer.from(original);
      for (let change = 0; change < 4; change++) {
        bytes[start + random(end - start)] = [0, 255, random(256)][random(3)];
      }
      writeFileSync(at("damaged"), bytes);
      await read("damaged").catch((error) => {
        expect(error instanceof InstallerError && error.category, `${round}: ${error.stack}`).toBe("content");
        refusals++;
      });
    }
    expect(refusals).toBeGreaterThan(25);
  }

  test.for(["-zlz4 -C8192", "-zlz4 -Elegacy-compress", "--chunksize=4096"])(
    "a damaged EROFS made with '%s' is read or refused",
    async (options) => {
      await machine.sh(`rm -f small.erofs; mkfs.erofs --quiet ${options} small.erofs small`);
      await fuzz("small.erofs", 1024, 1900, async (name) => {
        const index = await indexOf(name);
        for (const path of index.entries.keys()) {
          await index.readBytes(path);
        }
      });
    },
  );

  test("a damaged squashfs is read or refused", async () => {
    await machine.sh("mksquashfs small small.squashfs -quiet -no-progress -noI -noX -nopad");
    const bytes = readFileSync(at("small.squashfs"));
    const inodeTable = Number(bytes.readBigUInt64LE(64));
    await fuzz("small.squashfs", inodeTable, bytes.length, (name) => findXattrs(host, at(name), [OPAQUE]));
  });
});
