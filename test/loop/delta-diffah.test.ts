import { generateKeyPairSync, sign, verify } from "node:crypto";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import { archiveOf, flipped, membersOf, useDeltas } from "../support/deltas.ts";
import { ARCHITECTURE, sha256 } from "../support/images.ts";

const corpus = process.env.INSTALLER_CORPUS;
const pathOf = (digest) => `blobs/${digest.replace(":", "/")}`;

describe.runIf(canRun("loop"))("diffah's format", () => {
  const deltas = useDeltas();
  const { machine, images, layout } = deltas;
  const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const APPLY = "apply out/delta oci:image:v1 oci:out/new:v2";
  let members;
  let patched;
  const sidecar = () => JSON.parse(members[0].content);

  /** Writes out/delta with a tar library, after `change` has had the sidecar and the other members. */
  async function rewrite(change) {
    const [json, others] = [sidecar(), members.slice(1).map((member) => ({ ...member }))];
    await change(json, others);
    const content = JSON.stringify(json);
    deltas.write("out/delta", await archiveOf([...others, { name: "diffah.json", content }]));
  }

  /** For ASCII and whole numbers, this is RFC 8785. */
  const canonical = async () => Buffer.from(await machine.sh("tar -xOf out/delta diffah.json | jq -jcS ."));

  beforeAll(async () => {
    await deltas.run("create --format diffah oci:image:v1 oci:image:v2 good");
    members = await membersOf(deltas.read("good"));
    patched = images.v2.layers[1];
    await machine.sh("cat > key.pub", publicKey.export({ type: "spki", format: "pem" }));
    await machine.sh("cat > key.pem", privateKey.export({ type: "sec1", format: "pem" }));
  });

  test("the archive and its sidecar are laid out as diffah's are", () => {
    const { descriptor, config } = images.v2;
    const shipped = [descriptor, config, patched].sort((a, b) => (a.digest < b.digest ? -1 : 1));
    expect(members.map(({ name }) => name)).toEqual([
      "diffah.json",
      ...shipped.map(({ digest }) => pathOf(digest)),
    ]);
    for (const member of members) {
      expect(member).toMatchObject({ type: "file", mode: 0o644, uid: 0, gid: 0, mtime: new Date(0) });
    }
    const { tool_version, created_at } = sidecar();
    expect(created_at).toMatch(/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ$/);
    const patch = { encoding: "patch", codec: "zstd-patch", patch_from_digest: images.v1.layers[1].digest };
    const blobs = shipped.map(({ digest, size, mediaType }, index) => [
      digest,
      {
        size,
        media_type: mediaType,
        ...(digest === patched.digest ? patch : { encoding: "full" }),
        archive_size: members[index + 1].size,
      },
    ]);
    const { digest, size, mediaType: media_type } = descriptor;
    const expected = {
      version: "v1",
      feature: "bundle",
      tool: "diffah",
      tool_version,
      created_at,
      platform: `linux/${ARCHITECTURE}`,
      blobs: Object.fromEntries(blobs),
      images: [
        {
          name: "default",
          baseline: { manifest_digest: images.v1.digest, media_type },
          target: { manifest_digest: digest, manifest_size: size, media_type },
        },
      ],
    };
    expect(members[0].content.toString()).toBe(JSON.stringify(expected, null, 2));
  });

  test("diffah's zstd command decodes a patch", async () => {
    await machine.sh(`cd out; tar -xf ../good
      zstd -d --long=31 --patch-from=${layout.pathOf(images.v1.layers[1])} ${pathOf(patched.digest)} -o blob -f -q`);
    expect(sha256(deltas.read("out/blob"))).toBe(patched.digest);
  });

  test("SOURCE_DATE_EPOCH pins the bytes", async () => {
    for (const name of ["a", "b"]) {
      await deltas.run(`create --format diffah oci:image:v1 oci:image:v2 out/${name}`, {
        before: "SOURCE_DATE_EPOCH=86400",
      });
    }
    expect(await machine.sh("cmp out/a out/b; tar -xOf out/a diffah.json")).toContain("1970-01-02T00:00:00Z");
  });

  test.each(["cat", "zstd -q"])(
    "another writer's archive, through %s, gives the exact manifest, with a signature of its sidecar",
    async (wrap) => {
      await rewrite((json, others) => {
        json.unknown = { z: 1, a: [true] };
        others.push({ name: "README", content: "extra" });
      });
      await machine.sh(
        "cat > out/delta.sig",
        `${sign("sha256", await canonical(), privateKey).toString("base64")}\n`,
      );
      await machine.sh(`${wrap} < out/delta > out/wrapped; mv out/wrapped out/delta`);
      await deltas.run(`${APPLY} --key key.pub`);
      expect(await deltas.expectImage("oci:out/new:v2", "v2")).toBe(images.v2.digest);
    },
  );

  test("--sign-key signs the canonical sidecar, and a changed one is refused", async () => {
    await deltas.run("create --format diffah oci:image:v1 oci:image:v2 out/delta --sign-key key.pem");
    const signature = deltas.read("out/delta.sig").toString();
    expect(signature).toMatch(/^[A-Za-z0-9+/]+=*\n$/);
    expect(verify("sha256", await canonical(), publicKey, Buffer.from(signature, "base64"))).toBe(true);
    await rewrite((json) => Object.assign(json, { unknown: 1 }));
    expect(await deltas.refusal(`${APPLY} --key key.pub`)).toContain("signature");
  });

  const entry = (json) => json.blobs[patched.digest];
  const stored = (others, { digest } = patched) => others.find(({ name }) => name === pathOf(digest));
  const flip = (member) => Object.assign(member, { content: flipped(member.content, member.size - 20) });
  const decodingTo = (size) => async (json, others) => {
    await machine.sh(`head -c ${size} /dev/zero | zstd -q > out/patch`);
    stored(others).content = deltas.read("out/patch");
    entry(json).archive_size = stored(others).content.length;
  };
  const PATH = "sha256:../../../escaped";

  test.each([
    ["two sidecars", (_, others) => others.push(members[0]), /diffah.json.* twice/],
    ["a member outside", (_, others) => others.push({ name: "../x", content: "x" }), /named .*\.\.\/x/],
    ["a path for a blob", (json) => Object.assign(json.blobs, { [PATH]: entry(json) }), /not a digest/],
    [
      "a path for a source",
      (json) => Object.assign(entry(json), { patch_from_digest: PATH }),
      /not a digest/,
    ],
    [
      "a path for a manifest",
      (json) => Object.assign(json.images[0].target, { manifest_digest: PATH }),
      /not a digest/,
    ],
    ["a path for a name", (json) => Object.assign(json.images[0], { name: "../x" }), /name is malformed/],
    ["a later version", (json) => Object.assign(json, { version: "v2" }), /version "v2"/],
    ["an unknown encoding", (json) => Object.assign(entry(json), { encoding: "xdelta" }), /neither/],
    ["a short member", (json) => entry(json).archive_size++, /stated \d+ bytes/],
    ["a missing member", (_, others) => others.splice(others.indexOf(stored(others)), 1), /lacks blobs/],
    ["an altered patch", (_, others) => flip(stored(others)), /the layer sha256:/],
    ["an altered config", (_, others) => flip(stored(others, images.v2.config)), /the config/],
    ["a patch that decodes past its size", decodingTo("64M"), /more than its stated/],
    ["a patch that decodes short of it", decodingTo("1K"), /the layer sha256:/],
  ])("%s is refused", async (_, change, message) => {
    await rewrite(change);
    expect(await deltas.refusal(APPLY)).toMatch(message);
  });

  test.each([
    ["cut in a member", "head -c 700 good"],
    ["cut between members", "head -c -2048 good"],
    ["cut in its end marker", "head -c -700 good"],
    ["wrapped and cut in the middle", "zstd -q < good > out/whole; head -c 500 out/whole"],
    ["wrapped and cut in zstd's checksum", "zstd -q < good | head -c -2"],
    ["wrapped with a wrong checksum", "zstd -q < good | head -c -4; printf 1234"],
    ["in gzip", "gzip < good"],
  ])("an archive that is %s is refused", async (_, command) => {
    await machine.sh(`{ ${command}; } > out/delta`);
    expect(await deltas.refusal(APPLY)).toContain("out/delta");
  });

  describe.runIf(corpus)("diffah's own files", () => {
    const at = (name) => join(corpus, "diffah", `${name}.tar`);
    const digestOf = async (image) =>
      `sha256:${await machine.sh(`skopeo inspect --raw ${image} | sha256sum | cut -c-64`)}`;

    test.each([
      ["oci-archive", "v1_oci"],
      ["docker-archive", "v1_s2"],
    ])("the bundle makes v2 of the %s %s", async (form, name) => {
      await deltas.run(`apply ${at("v5_bundle")} --image svc-a ${form}:${at(name)} oci:out/new:v2`);
      expect(await digestOf("oci:out/new:v2")).toBe(await digestOf(`oci-archive:${at("v2_oci")}`));
      await machine.sh("umoci raw unpack --image out/new:v2 out/root");
    });

    test("the wrong baseline and the retired schema are refused", async () => {
      const apply = (delta, old) => deltas.refusal(`apply ${at(delta)} oci-archive:${at(old)} oci:out/new`);
      expect(await apply("v5_bundle", "unrelated_oci")).toContain("lacks the layer sha256:f3f445cb");
      expect(await apply("v1_phase1", "v1_oci")).toContain("Phase 1");
      expect(await apply("v2_oci", "v1_oci")).toContain("not a delta");
    });
  });
});
