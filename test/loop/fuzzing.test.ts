// Whatever a parser is given, it ends with a result or with one of the program's own errors.
// unit/image-parsers.test.ts does the same for tar files, manifests and references.

import { basename, dirname } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { parseJsonObject } from "../../src/core/json.ts";
import { decodeCarried, encodeCarried } from "../../src/delta/carried.ts";
import { decodePlan, encodePlan, scratchBytesOf } from "../../src/delta/native/format.ts";
import { toLayerRecord } from "../../src/delta/native/read.ts";
import { databaseNamed } from "../../src/distro/packages/registry.ts";
import { parseRegistriesFile } from "../../src/oci/settings/registries-file.ts";
import { readSquashfsIndex } from "../../src/sources/squashfs/listing.ts";
import { parsePolicyFile } from "../../src/trust/policy/policy-file.ts";
import { canRun } from "../support/capabilities.ts";
import { statusText } from "../support/differ.ts";
import { expectOnlyOurErrors, FUZZ_TEST, fuzzRuns, mutationsOf } from "../support/fuzzing.ts";
import { sha256 } from "../support/images.ts";
import { apkText, ndbOf, rpmDatabase } from "../support/packages.ts";

const DIGEST = sha256("");
const VERSIONS = { bash: "1:5.2-2", zlib: "1.3~rc1-r0" };

const LISTING = `drwxr-xr-x 0/0                  60 2026-01-01 00:00 .
drwxr-xr-x 0/0                  33 2026-01-01 00:00 ./usr
-rwsr-xr-x 0/42               4096 2026-01-01 00:00 ./usr/a b
lrwxrwxrwx 0/0                   3 2026-01-01 00:00 ./bin -> usr
crw-r--r-- 0/0               0,  0 2026-01-01 00:00 ./gone`;

/** Stands in for unsquashfs, whose listing quotes the image's names as they are. */
async function readListing(bytes) {
  const run = async (_, { onStdout }) => {
    for (const line of bytes.toString().split("\n")) {
      onStdout(line);
    }
    return { status: 0 };
  };
  const index = await readSquashfsIndex({ run }, "image");
  return [index.spaceNeeded(["/usr"]), index.has("/bin/a b"), index.list("/bin")];
}

function readDatabase(name, path) {
  const database = databaseNamed(name);
  return async (bytes) => {
    const list = (folder) => (folder === dirname(path) ? [basename(path)] : []);
    const records = await database.records({ list, read: (wanted) => (wanted === path ? bytes : undefined) });
    return records.map(({ version }) => database.compareVersions(version, records[0].version));
  };
}

async function databaseSamples() {
  const sqlite = rpmDatabase(["bash", "1:5.2-1"], ["zlib", "1.3-2"]);
  const pacman = databaseNamed("pacman");
  return [
    [statusText(VERSIONS), readDatabase("dpkg", "/var/lib/dpkg/status")],
    [apkText(VERSIONS), readDatabase("apk", "/lib/apk/db/installed")],
    [sqlite, readDatabase("rpm", "/var/lib/rpm/rpmdb.sqlite")],
    [ndbOf(sqlite), readDatabase("rpm", "/var/lib/rpm/Packages.db")],
    [
      "bash-5.2-1\nzlib-1:1.3-2",
      (bytes) => pacman.records({ list: () => bytes.toString().split("\n"), read: () => undefined }),
    ],
  ];
}

function deltaSamples() {
  const piece = `${"a".repeat(16)}:4096`;
  const frame = { digest: DIGEST, size: 7 };
  const index = Buffer.from(JSON.stringify({ manifests: [frame] }));
  const carried = { indexes: [index], attachments: [{ subject: DIGEST, bytes: index }], blobs: [index] };
  return [
    [
      encodePlan({ dictionary: [piece], steps: [512, piece, 512] }),
      (bytes) => scratchBytesOf([decodePlan(bytes, 1024)]),
    ],
    [
      JSON.stringify({ size: 5120, sources: [DIGEST], parts: [{ plan: frame, data: frame }] }),
      (bytes) => toLayerRecord(parseJsonObject(bytes.toString())),
    ],
    [encodeCarried(carried), (bytes) => decodeCarried(bytes, DIGEST)],
  ];
}

function settingSamples() {
  const signed = {
    type: "signedBy",
    keyType: "GPGKeys",
    keyPaths: ["/k"],
    signedIdentity: { type: "matchExact" },
  };
  const policy = { default: [{ type: "reject" }], transports: { oci: { "/srv": [signed] } } };
  const registries =
    '[aliases]\nos = "a.test/os"\n[[registry]]\nprefix = "*.a.test"\n[[registry.mirror]]\nlocation = "b.test"\n';
  return [
    [JSON.stringify(policy), (bytes) => parsePolicyFile("policy.json", bytes.toString())],
    [registries, (bytes) => parseRegistriesFile("registries.conf", bytes.toString(), () => {})],
  ];
}

test.runIf(canRun("loop")).for([
  ["a squashfs listing", () => [[LISTING, readListing]]],
  ["package databases", databaseSamples],
  ["deltas", deltaSamples],
  ["container settings", settingSamples],
])("%s", FUZZ_TEST, async ([, makeSamples]) => {
  const samples = await makeSamples();
  for (const [sample, parse] of samples) {
    expect(await parse(Buffer.from(sample))).not.toEqual([]);
  }
  const cases = samples.map(([sample, parse]) => fc.tuple(mutationsOf(sample), fc.constant(parse)));
  await fc.assert(
    fc.asyncProperty(fc.oneof(...cases), ([bytes, parse]) => expectOnlyOurErrors(() => parse(bytes))),
    fuzzRuns(1000),
  );
});

test("an object in the place of a policy's text is a mistake in the file", () => {
  expect(() => parsePolicyFile("policy.json", '{"default": [{"type": {"toString": 1}}]}')).toThrow(
    "unknown type",
  );
});
