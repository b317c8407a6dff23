import { createHash, generateKeyPairSync, verify } from "node:crypto";
import fc from "fast-check";
import { beforeAll, describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import {
  appLayer,
  BASE,
  FORMATS,
  flipped,
  inserted,
  membersOf,
  noise,
  useDeltas,
} from "../support/deltas.ts";
import { directory, file, hardlink, layerOf, symlink } from "../support/images.ts";
import { SKOPEO_COPY } from "../support/registry.ts";

const MiB = 2 ** 20;

describe.runIf(canRun("loop"))("our delta format", () => {
  const deltas = useDeltas();
  const { machine, images, layout } = deltas;
  const APPLY = "apply out/delta oci:image:v1 oci:out/new:v2";

  /** Gives the delta's size. */
  async function roundTrip(old, wanted, { baseline = `oci:image:${old}`, flags = "" } = {}) {
    await deltas.run(`create --force ${flags} oci:image:${old} oci:image:${wanted} out/delta`);
    await deltas.run(`apply --force out/delta ${baseline} oci:out/new:tag`);
    await deltas.expectImage("oci:out/new:tag", wanted);
    return deltas.read("out/delta").length;
  }

  beforeAll(async () => {
    for (const format of FORMATS) {
      await deltas.run(`create --format ${format} oci:image:v1 oci:image:v2 ${format}.delta`);
    }
  });

  test("the same images give the same bytes, from any form and whatever zstd's settings", async () => {
    await machine.sh(`for v in v1 v2; do ${SKOPEO_COPY} oci:image:$v oci-archive:out/$v; done`);
    await deltas.run("create oci-archive:out/v1 oci-archive:out/v2 out/delta", {
      before: "ZSTD_CLEVEL=1 ZSTD_NBTHREADS=4 TZ=Asia/Tokyo",
    });
    expect(deltas.read("out/delta").equals(deltas.read("installer.delta"))).toBe(true);
  });

  test("it is a tar of members named by their hashes, and a checksum of them all", async () => {
    const bytes = deltas.read("installer.delta");
    const [index, ...blobs] = await membersOf(bytes);
    const last = blobs.pop();
    const hex = (content) => createHash("sha256").update(content).digest("hex");
    expect([index.name, JSON.parse(index.content).version]).toEqual(["installer-delta.json", 1]);
    expect(blobs.map(({ name }) => name)).toEqual(
      blobs.map(({ content }) => `blobs/sha256/${hex(content)}`).sort(),
    );
    expect(`${last.name} ${last.content}`).toBe(`sha256 ${hex(bytes.subarray(0, last.offset))}\n`);
  });

  test("files are found in other layers and under other names, in a baseline that is cut anew", async () => {
    const [a, b, c, d] = ["a", "b", "c", "lib/d.so.1"].map((name) => file(name, noise(name, 100_000)));
    const changed = file("usr/lib/d.so.2", inserted(d.content, 50_000, "patched"));
    await deltas.build("before", [
      [a, b],
      [c, d],
    ]);
    await deltas.build("after", [[c, { ...a, name: "renamed" }], [changed], [b]]);
    await deltas.build("recut", [[d], [b, c, a]], { gzip: false });
    expect(await roundTrip("before", "after", { baseline: "oci:image:recut" })).toBeLessThan(20_000);
  });

  test("the baseline may have another compression, and the image Docker's manifest", async () => {
    await machine.sh(`
      ${SKOPEO_COPY} --dest-compress-format zstd oci:image:v1 oci:out/zstd:v1
      ${SKOPEO_COPY} --format v2s2 oci:image:v2 dir:out/docker`);
    await deltas.run("create oci:image:v1 dir:out/docker out/delta");
    await deltas.run("apply out/delta oci:out/zstd:v1 oci:out/new:v2");
    await machine.sh(`
      ${SKOPEO_COPY} --dest-compress-format gzip oci:out/new:v2 oci:out/gzip:v2
      umoci raw unpack --image out/gzip:v2 out/root`);
    expect(await machine.sh("cat out/root/release")).toBe("v2");
  });

  test("a layer without compression keeps its digest, and so does the image", async () => {
    const { digest } = await deltas.build("plain", [appLayer("v3")], { gzip: false });
    await roundTrip("v1", "plain");
    expect(await deltas.expectImage("oci:out/new:tag", "plain")).toBe(digest);
  });

  test("an insertion into a file of more than 32 MiB costs little", async () => {
    const large = noise("large", 34 * MiB);
    await deltas.build("large", [[file("large", large)]], { gzip: false });
    await deltas.build("larger", [[file("large", inserted(large, 3 * MiB, "more"))]], { gzip: false });
    expect(await roundTrip("large", "larger", { flags: "--level 3" })).toBeLessThan(100_000);
  });

  test("random images come back byte for byte", async () => {
    const name = fc.constantFrom(
      "a",
      "b",
      "d/a",
      "d/lib.so.1",
      "d/lib.so.2",
      "é ü",
      ".wh.a",
      "n".repeat(150),
    );
    const content = fc
      .tuple(fc.constantFrom("x", "y"), fc.constantFrom(0, 1, 63, 64, 511, 512, 513, 9000), fc.boolean())
      .map(([seed, size, isEdited]) => inserted(noise(seed, size), size >> 1, isEdited ? "edit" : ""));
    const entry = fc.oneof(
      { weight: 5, arbitrary: fc.tuple(name, content).map((args) => file(...args)) },
      name.map((path) => directory(path)),
      fc.tuple(name, name).map((args) => symlink(...args)),
      fc.tuple(name, name).map((args) => hardlink(...args)),
    );
    // Writers end a tar with two blocks of zeros, with none, or with a whole record.
    const layer = fc.tuple(fc.array(entry, { maxLength: 8 }), fc.constantFrom(0, 1024, 10_240));
    const image = fc.tuple(fc.array(layer, { minLength: 1, maxLength: 3 }), fc.boolean());
    const tarOf = async ([entries, end]) =>
      Buffer.concat([(await layerOf(entries)).subarray(0, -1024), Buffer.alloc(end)]);
    // As one bundle, many cases cost two starts of the program.
    const cases = fc.sample(fc.tuple(image, image), { seed: 8, numRuns: 12 });
    const names = cases.map((_, index) => `case${index}`);
    for (const [index, pair] of cases.entries()) {
      for (const [side, [layers, gzip]] of pair.entries()) {
        await deltas.build(`case${index}-${side}`, await Promise.all(layers.map(tarOf)), { gzip });
      }
    }
    const each = (value) => Object.fromEntries(names.map((one) => [one, value(one)]));
    deltas.write("spec.json", {
      pairs: names.map((one) => ({
        name: one,
        baseline: `oci:image:${one}-0`,
        target: `oci:image:${one}-1`,
      })),
      baselines: each((one) => `oci:image:${one}-0`),
      outputs: each((one) => `oci:out/new:${one}`),
    });
    await deltas.run("bundle spec.json out/delta --level 3");
    const { stderr, stdout } = await deltas.run("unbundle out/delta spec.json spec.json");
    expect(stdout + stderr).toContain("applied 12/12");
    for (const one of names) {
      await deltas.expectImage(`oci:out/new:${one}`, `${one}-1`);
    }
  });

  test("a delta that is cut short, added to or altered anywhere is refused", async () => {
    const good = deltas.read("installer.delta");
    const members = await membersOf(good);
    const [first, second, last] = [members[0], members[1], members.at(-1)];
    const ends = [0, 100, 600, second.offset, last.offset, good.length - 1024, good.length - 1];
    const places = [
      ...members.map(({ offset, size }) => offset + 512 + (size >> 1)),
      ...[0, 130].map((field) => second.offset + field),
      // The version's digit, padding, and the end marker.
      512 + first.content.indexOf("1"),
      second.offset - 1,
      good.length - 1,
    ];
    for (const bad of [
      ...ends.map((end) => good.subarray(0, end)),
      ...places.map((at) => flipped(good, at)),
      Buffer.concat([good, Buffer.alloc(512)]),
    ]) {
      deltas.write("out/delta", bad);
      expect(await deltas.refusal(APPLY)).toContain("out/delta");
    }
  });

  test.each([
    ["a later version", "index", ".version = 2", /newer|version/],
    [
      "a part that decodes past its size",
      "index",
      ".layers[].parts[].plan.size -= 1",
      /more than its stated/,
    ],
    [
      "a part that decodes short of its size",
      "index",
      ".layers[].parts[].plan.size += 1",
      /less than its stated/,
    ],
    ["a layer of another size", "index", ".layers[].size += 1", /stated size/],
    ["a path for a digest", "index", '.images[0].manifest = "sha256:../../x"', /not a digest/],
    ["other content", "data", "", /rebuilt content/],
  ])("%s is refused though the checksum is right", async (_, part, filter, message) => {
    const changes = {
      index: `jq -c '${filter}' installer-delta.json > ../index; mv ../index installer-delta.json`,
      data: `data=blobs/$(jq -r '.layers[].parts[0].data.digest | sub(":"; "/")' installer-delta.json)
        zstd -dq < $data | sed s/v2/v9/ | zstd -q > ../data; mv ../data $data`,
    };
    await machine.sh(`mkdir out/x; cd out/x; tar -xf ../../installer.delta; ${changes[part]}
      tar -b1 -c installer-delta.json blobs/sha256/* | head -c -1024 > ../delta
      sum=$(sha256sum < ../delta | cut -c-64)
      tail -c 2048 ../../installer.delta | sed "s/$(head -c 64 sha256)/$sum/" >> ../delta`);
    expect(await deltas.refusal(APPLY)).toMatch(message);
  });

  test("--sign-key signs the file, and --key takes only that signer", async () => {
    const [own, other] = [0, 1].map(() => generateKeyPairSync("ec", { namedCurve: "P-256" }));
    await machine.sh("cat > own.key", own.privateKey.export({ type: "pkcs8", format: "pem" }));
    for (const [name, { publicKey }] of Object.entries({ own, other })) {
      await machine.sh(`cat > ${name}.pub`, publicKey.export({ type: "spki", format: "pem" }));
    }
    await deltas.run("create oci:image:v1 oci:image:v2 out/delta --sign-key own.key");
    const signature = Buffer.from(deltas.read("out/delta.sig").toString(), "base64");
    expect(verify("sha256", deltas.read("out/delta"), own.publicKey, signature)).toBe(true);
    expect(await deltas.refusal(`${APPLY} --key other.pub`)).toContain("signature");
    expect(await deltas.refusal("inspect installer.delta --key own.pub")).toContain("sign");
    expect((await deltas.run(`${APPLY} --key own.pub`)).stderr).toContain("The delta is signed by");
  });

  describe.each(FORMATS)("a bad baseline, in the format %s", (format) => {
    const apply = (old, flags = "") => deltas.refusal(`apply ${format}.delta ${old} oci:out/new:v2 ${flags}`);

    test("a wrong one is told what it lacks, and what the delta was made against", async () => {
      for (const flags of ["", "--dry-run"]) {
        const said = await apply("oci:image:other", flags);
        expect(said).toContain(images.v1.layers[0].digest);
        expect(said).toContain(images.v1.digest);
      }
    });

    test("so is one without what a patch builds on", async () => {
      await deltas.build(`bare-${format}`, [BASE]);
      const source = format === "diffah" ? images.v1.layers[1].digest : images.v1.diffIds[1];
      expect(await apply(`oci:image:bare-${format}`)).toContain(source);
    });

    test.each([0, 1])("its layer %i is named if it is missing or altered", async (index) => {
      const layer = images.v1.layers[index];
      const path = layout.pathOf(layer).replace(layout.folder, "out/old");
      await machine.sh(`${SKOPEO_COPY} oci:image:v1 oci:out/old:v1`);
      deltas.write(path, flipped(deltas.read(path), 5000));
      for (const flags of ["", "--dry-run"]) {
        expect(await apply("oci:out/old:v1", flags)).toContain(layer.digest.slice(7));
      }
      await machine.sh(`rm ${path}`);
      expect(await apply("oci:out/old:v1")).toContain(layer.digest.slice(7));
    });
  });
});
