import { execFileSync } from "node:child_process";
import { Readable } from "node:stream";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { StreamSource } from "../../src/archive/tar/byte-source.ts";
import { readTar } from "../../src/archive/tar/reader.ts";
import { collectDocument } from "../../src/core/documents.ts";
import { parseConfig, parseManifest } from "../../src/oci/manifest.ts";
import { parseReference } from "../../src/oci/reference.ts";
import { expectOnlyOurErrors, FUZZ_TEST, fuzzRuns } from "../support/fuzzing.ts";
import { directory, file, hardlink, layerOf, sha256, symlink } from "../support/images.ts";

async function list(bytes, chunkSize = bytes.length) {
  const chunks = Array.from({ length: Math.ceil(bytes.length / chunkSize) }, (_, index) =>
    bytes.subarray(index * chunkSize, (index + 1) * chunkSize),
  );
  const entries = [];
  for await (const entry of readTar(new StreamSource(Readable.from(chunks)))) {
    entries.push(entry);
  }
  return entries;
}

/** Makes a changed header pass its checksum again, so that the change reaches the fields behind it. */
function reseal(bytes, at) {
  const header = bytes.subarray(at - (at % 512)).subarray(0, 512);
  if (header.toString("latin1", 257, 262) !== "ustar") {
    return;
  }
  header.fill(" ", 148, 156);
  header.write(
    `${header
      .reduce((sum, byte) => sum + byte, 0)
      .toString(8)
      .padStart(6, "0")}\0`,
    148,
  );
}

const ENTRIES = [
  directory("d"),
  file(`d/${"long".repeat(70)}`, "content", { pax: { "SCHILY.xattr.user.a": "b" } }),
  symlink("s", "d"),
  hardlink("h", "s"),
];

describe("the tar reader", () => {
  test("reads the same however the stream is cut", async () => {
    const bytes = await layerOf(ENTRIES);
    const whole = await list(bytes);
    expect(whole.map(({ path, type }) => [path, type])).toEqual(
      ENTRIES.map(({ name, type }) => [name, type.replace(/^link/, "hardlink")]),
    );
    for (const size of [1, 7, 511, 513]) {
      expect(await list(bytes, size)).toEqual(whole);
    }
  });

  test("refuses an extended header or a name past its limit, without reading it all", async () => {
    const huge = await layerOf([file("f", "", { pax: { comment: "x".repeat(2 ** 20) } })]);
    await expect(list(huge.subarray(0, 512))).rejects.toThrow("an extended header is larger than 1 MiB");
    await expect(list(await layerOf([file("x".repeat(4097), "")]))).rejects.toThrow(
      "a name is longer than 4096 bytes",
    );
  });

  test("refuses a sparse map with too many parts", async () => {
    const pax = { "GNU.sparse.major": "1", "GNU.sparse.realsize": "9" };
    await expect(list(await layerOf([file("f", "1000001\n".padEnd(512, "\0"), { pax })]))).rejects.toThrow(
      "more than 1000000 parts",
    );
  });

  test("survives fuzzing", FUZZ_TEST, async () => {
    const sparse = (options) =>
      execFileSync("sh", [
        "-ec",
        `d=$(mktemp -d); cd $d; for n in 1 2 3 4 5 6; do echo x | dd of=f bs=64k seek=$n status=none; done; tar -cS --mtime=@0 ${options} f; rm -r $d`,
      ]);
    const samples = [
      await layerOf(ENTRIES),
      ...["-Hgnu", "-Hpax", "-Hpax --sparse-version=0.1", "-Hpax --sparse-version=0.0"].map(sparse),
    ];
    const byte = fc.oneof(fc.nat(255), fc.constantFrom(...Buffer.from("0179 \n\0=xLKSg\xff\x80", "latin1")));
    const position = fc.oneof(
      fc.nat(2600),
      fc
        .tuple(fc.nat(4), fc.constantFrom(100, 108, 124, 125, 134, 136, 156, 386, 482, 483))
        .map(([block, field]) => block * 512 + field),
    );
    await fc.assert(
      fc.asyncProperty(
        fc.nat(samples.length - 1),
        fc.array(fc.tuple(position, byte), { maxLength: 4 }),
        fc.option(fc.nat(4000)),
        async (index, edits, length) => {
          const bytes = Buffer.from(samples[index]);
          for (const [at, value] of edits) {
            bytes[at] = value;
            reseal(bytes, at);
          }
          await expectOnlyOurErrors(() => list(bytes.subarray(0, length ?? bytes.length), 700));
        },
      ),
      fuzzRuns(4000),
    );
  });
});

describe("manifests", () => {
  const descriptor = { mediaType: "application/vnd.oci.image.layer.v1.tar", digest: sha256(""), size: 0 };
  const json = (value) => Buffer.from(JSON.stringify(value));

  test.for([
    [{ config: descriptor, layers: Array(1001).fill(descriptor) }, "more than 1000 layers"],
    [
      { config: descriptor, layers: [{ ...descriptor, digest: "sha256:../../etc/passwd" }] },
      "no sha256 or sha512 digest",
    ],
    [{ config: descriptor, layers: [{ ...descriptor, mediaType: "application/json" }] }, "not a tar archive"],
    [{ schemaVersion: 1 }, "retired schema 1"],
  ])("are refused: %#", ([manifest, message]) => {
    expect(() => parseManifest(json(manifest))).toThrow(message);
  });

  test("that never end are refused at the size limit", async () => {
    async function* endless() {
      for (;;) {
        yield Buffer.alloc(2 ** 20);
      }
    }
    await expect(collectDocument(endless(), "the manifest")).rejects.toThrow("larger than 16 MiB");
  });

  test("configs and references survive fuzzing", FUZZ_TEST, async () => {
    const any = (likely) => fc.oneof(likely, likely, fc.jsonValue({ maxDepth: 1 }));
    const entry = any(
      fc.record({
        mediaType: any(fc.constant(descriptor.mediaType)),
        digest: any(fc.constant(descriptor.digest)),
        size: any(fc.nat()),
        platform: fc.jsonValue(),
      }),
    );
    const parts = {
      config: entry,
      layers: any(fc.array(entry)),
      manifests: any(fc.array(entry)),
      rootfs: any(fc.record({ diff_ids: fc.jsonValue() })),
    };
    const reference = fc
      .array(
        fc.constantFrom(
          "a",
          "oci",
          "containers-storage:",
          "docker://",
          ":",
          "/",
          "@",
          ".",
          "[",
          "]",
          "99999",
          "_",
          "-",
          "\n",
          descriptor.digest,
        ),
      )
      .map((pieces) => pieces.join(""));
    await fc.assert(
      fc.asyncProperty(any(fc.record(parts, { requiredKeys: [] })), reference, async (value, text) => {
        await expectOnlyOurErrors(() => parseManifest(json(value)));
        await expectOnlyOurErrors(() => parseConfig(json(value)));
        await expectOnlyOurErrors(() => parseReference(text));
      }),
      fuzzRuns(2000),
    );
  });
});
