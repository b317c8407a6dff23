// Small inputs that ask for much memory. Each must be refused by name, and what real producers make must open.

import { join } from "node:path";
import Sqlite from "libsql";
import { beforeAll, describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import { archiveOf, membersOf, useDeltas } from "../support/deltas.ts";
import { makeTinyRoot, recipeFor } from "../support/fixtures.ts";
import { file, layerOf, sha256 } from "../support/images.ts";

const MiB = 2 ** 20;
const pathOf = (digest) => `blobs/${digest.replace(":", "/")}`;

describe.runIf(canRun("loop"))("limits", () => {
  const deltas = useDeltas();
  const { machine, images } = deltas;
  const run = (words) => machine.exec(`${machine.program} ${words}`);

  async function expectRefusal(words, ...texts) {
    const { status, stderr } = await run(words);
    for (const text of texts) {
      expect(stderr).toContain(text);
    }
    expect(status).toBe(4);
  }

  async function writeRoot(name, entries) {
    deltas.write(name, await layerOf([file("etc/hostname"), file("bin/tool"), ...entries]));
  }

  beforeAll(async () => {
    await writeRoot("root.tar", []);
    await deltas.run("create --format diffah oci:image:v1 oci:image:v2 diffah");
  });

  describe("compression windows", () => {
    const TOO_LARGE = "a window larger than 128 MiB";

    // From a pipe, the tools cannot shrink the window to the input's size.
    test.for(["zstd -1 --long", "xz --lzma2=preset=0,dict=128MiB"])(
      "a tar file from %s opens",
      async (command) => {
        await machine.sh(`cat root.tar | ${command} > out/root`);
        expect(await run("inspect out/root")).toMatchObject({ status: 0 });
      },
    );

    test.for([
      ["zstd -1 --long=28", "root.tar.zst"],
      ["xz --lzma2=preset=0,dict=192MiB", "root.tar.xz"],
    ])("a tar file or an archive from %s is refused, with the cure", async ([command, name]) => {
      await machine.sh(`cat root.tar | ${command} > out/${name}`);
      await expectRefusal(`inspect out/${name}`, name, TOO_LARGE, "decompress it first");
      await expectRefusal(`inspect oci-archive:out/${name}`, name, TOO_LARGE);
    });

    test("an xz stream behind a zstd frame gets no larger window", async () => {
      await machine.sh("(: | zstd; xz --lzma2=preset=0,dict=384MiB < root.tar) > out/root.tar.zst");
      await expectRefusal("inspect out/root.tar.zst", "root.tar.zst", TOO_LARGE);
    });

    test("a layer and a wrapped delta have the same limit", async () => {
      await machine.sh(
        "cat root.tar | zstd -1 --long=28 > out/layer; cat diffah | zstd -1 --long=28 > out/delta",
      );
      const diffIds = [sha256(deltas.read("root.tar"))];
      await deltas.build("long", [deltas.read("out/layer")], { gzip: false, diffIds });
      await expectRefusal("inspect oci:image:long", "oci:image:long", TOO_LARGE);
      await expectRefusal("delta inspect out/delta", "out/delta", TOO_LARGE);
    });

    /** Writes out/delta, in which the patch asks for a window of 256 MiB. */
    async function writeLongPatch(statedBytes) {
      const [old, { digest, size }] = [images.v1.layers[1], images.v2.layers[1]];
      await machine.sh(
        `cat ${deltas.layout.pathOf({ digest })} | zstd -1 --long=28 -D ${deltas.layout.pathOf(old)} > out/patch`,
      );
      const patch = deltas.read("out/patch");
      const manifest = JSON.parse(deltas.read(join("image", pathOf(images.v2.digest))));
      manifest.layers[1].size = statedBytes ?? size;
      const manifestBytes = Buffer.from(JSON.stringify(manifest));
      const manifestDigest = sha256(manifestBytes);

      const [first, ...members] = await membersOf(deltas.read("diffah"));
      const sidecar = JSON.parse(first.content);
      Object.assign(sidecar.blobs[digest], { size: statedBytes ?? size, archive_size: patch.length });
      sidecar.blobs[manifestDigest] = {
        encoding: "full",
        size: manifestBytes.length,
        archive_size: manifestBytes.length,
      };
      sidecar.images[0].target.manifest_digest = manifestDigest;
      const contents = new Map(members.map(({ name, content }) => [name, content]))
        .set("diffah.json", JSON.stringify(sidecar))
        .set(pathOf(digest), patch)
        .set(pathOf(manifestDigest), manifestBytes);
      deltas.write("out/delta", await archiveOf([...contents].map(([name, content]) => ({ name, content }))));
    }

    test("a patch may name any window, unless its result outgrows the old layer and itself", async () => {
      await writeLongPatch();
      await deltas.run("apply out/delta oci:image:v1 oci:out/new:v2");
      await writeLongPatch(1000 * MiB);
      const said = await deltas.refusal("apply out/delta oci:image:v1 oci:out/other:v2");
      expect(said).toContain(images.v2.layers[1].digest);
      expect(said).toMatch(/a window larger than 128\.\d MiB/);
    });
  });

  describe("an image's tree", () => {
    const deep = Array.from({ length: 270 }, (_, index) =>
      file(`${index}/${"a-folder-with-a-name/".repeat(190)}file`, ""),
    );

    test("counts the folders that paths imply, in a tar file and in a layer", async () => {
      await writeRoot("out/deep.tar", deep);
      await expectRefusal("inspect out/deep.tar", "deep.tar", "limit of 96 MiB in its paths");
      await deltas.build("deep", [deep]);
      await expectRefusal(
        "diff oci:image:deep oci:image:deep",
        "oci:image:deep",
        "limit of 96 MiB in its paths",
      );
    });

    test("counts what unsquashfs lists", async () => {
      await machine.sh(`cd out; folder=tree$(printf "/%0250d" {1..15}); mkdir -p $folder
        (cd $folder; seq 27000 | xargs touch)
        mksquashfs tree long.squashfs -quiet -no-progress -no-duplicates -no-xattrs -comp zstd -Xcompression-level 1
        rm -r tree`);
      await expectRefusal("inspect out/long.squashfs", "long.squashfs", "limit of 96 MiB in its paths");
    });
  });

  test("a settings file with too many lines is refused", async () => {
    await makeTinyRoot(machine, "seq 200001 > etc/fstab", "lines");
    await expectRefusal("inspect lines.squashfs", "/etc/fstab", "limit of 200000 lines");
  });

  test("a step does not read a huge file of the root", async () => {
    await makeTinyRoot(machine, "truncate --size=65M etc/huge", "huge");
    const step = {
      chroot: true,
      operation: "write-file",
      params: { path: "/etc/huge", content: "x", append: true },
    };
    const recipe = recipeFor([["/"]], { method: "unsquashfs", source: "huge.squashfs" }, [step]);
    expect((await machine.expectExit(4, recipe)).stderr).toMatch(/\/etc\/huge .* larger than 64 MiB/);
  });

  test("dpkg's fields have a limit", async () => {
    await writeRoot("out/root.tar", [
      file("var/lib/dpkg/status", `Package: a\nVersion: ${"1.".repeat(257)}\n`),
    ]);
    await expectRefusal("inspect out/root.tar", "/var/lib/dpkg/status", "longer than 512 characters");
  });

  test("an rpm header has a limit", async () => {
    const database = new Sqlite(deltas.path("out/db"));
    database.exec(`CREATE TABLE Packages (hnum INTEGER PRIMARY KEY, blob BLOB);
      INSERT INTO Packages VALUES (1, zeroblob(${33 * MiB}))`);
    database.close();
    await writeRoot("out/root.tar", [file("var/lib/rpm/rpmdb.sqlite", deltas.read("out/db"))]);
    await expectRefusal("inspect out/root.tar", "rpmdb.sqlite", "larger than 32 MiB");
  });

  test("a delta's images share one limit for their documents", async () => {
    const [first, ...members] = await membersOf(deltas.read("diffah"));
    const sidecar = JSON.parse(first.content);
    const manifest = Buffer.concat([
      deltas.read(join("image", pathOf(images.v2.digest))),
      Buffer.alloc(MiB, " "),
    ]);
    const digest = sha256(manifest);
    sidecar.blobs[digest] = { encoding: "full", size: manifest.length, archive_size: manifest.length };
    const image = { ...sidecar.images[0], target: { manifest_digest: digest } };
    sidecar.images = Array.from({ length: 50 }, (_, index) => ({ ...image, name: `image${index}` }));
    const added = [
      { name: "diffah.json", content: JSON.stringify(sidecar) },
      { name: pathOf(digest), content: manifest },
    ];
    deltas.write("out/delta", await archiveOf([...added, ...members]));
    await expectRefusal("delta inspect out/delta", "out/delta", "larger than 48 MiB");
  });

  test("a delta's plans name a limited number of pieces", async () => {
    await deltas.run("create --level 1 oci:image:v1 oci:image:v2 out/good");
    await machine.sh("seq -f 'c%016.0f:1' 1000001 | zstd -1 > out/plan");
    const plan = deltas.read("out/plan");
    const all = await membersOf(deltas.read("out/good"));
    const members = all.filter(({ name }) => name !== "sha256");
    const indexMember = members.find(({ name }) => name === "installer-delta.json");
    const index = JSON.parse(indexMember.content);
    Object.values(index.layers)[0].parts[0].plan = { digest: sha256(plan), size: 20 * 1_000_001 };
    indexMember.content = JSON.stringify(index);

    const body = (await archiveOf([...members, { name: pathOf(sha256(plan)), content: plan }])).subarray(
      0,
      -1024,
    );
    const trailer = deltas.read("out/good").subarray(-2048);
    trailer.write(sha256(body).slice(7), 512);
    deltas.write("out/delta", Buffer.concat([body, trailer]));
    expect(await deltas.refusal("apply out/delta oci:image:v1 oci:out/new:v2")).toContain(
      "more than 1000000 pieces",
    );
  });
});
