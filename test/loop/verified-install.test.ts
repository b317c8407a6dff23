import { generateKeyPairSync } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import { inspect, makeTinyRoot, oci, recipeFor, squashfs, useLocalMachine } from "../support/fixtures.ts";
import { file, Layout, layerOf, sha256 } from "../support/images.ts";
import { faultyProxy, listen } from "../support/network.ts";
import { SKOPEO_COPY, startRegistry } from "../support/registry.ts";
import { cosignFunction, statementBundle } from "../support/signing.ts";

describe.runIf(canRun("loop"))("installing only what was signed", () => {
  const machine = useLocalMachine();
  const pair = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const KEY = { key: "cosign.pub" };
  const digests = {};
  let registry;
  let layout;
  const sh = (script) => machine.sh(`${cosignFunction()}; export COSIGN_PASSWORD=; ${script}`);
  const recipe = (installation, verify = KEY) => recipeFor([["/"]], { ...installation, verify });
  const image = (tag, verify, host = registry.host) => recipe(oci(`${host}/os:${tag}`), verify);
  const release = () => inspect(machine, { a: 1 }, "cat a/release");

  async function expectRefusedUntouched(given, message, status = 4) {
    expect((await machine.expectExit(status, given)).stderr).toMatch(message);
    await machine.sh("test ! -e disk.img");
  }

  beforeAll(async () => {
    registry = await startRegistry(machine.folder);
    layout = new Layout(join(machine.folder, "image"));
    for (const tag of ["signed", "unsigned", "theirs", "borrowed", "referred", "in-index"]) {
      const { descriptor } = layout.image([await layerOf([file("release", tag)])]);
      const named = tag === "in-index" ? layout.index([descriptor]) : descriptor;
      layout.tag(tag, named);
      digests[tag] = named.digest;
      await machine.sh(`${SKOPEO_COPY} --all oci:image:${tag} docker://${registry.host}/os:${tag}`);
    }
    const sign = (key, tag) =>
      `cosign sign --yes --tlog-upload=false --key ${key}.key ${registry.host}/os@${digests[tag]}`;
    const signatureOf = (tag) => `docker://${registry.host}/os:${digests[tag].replace(":", "-")}.sig`;
    await sh(`
      cosign generate-key-pair; cosign generate-key-pair --output-key-prefix other
      ${sign("other", "signed")}; ${sign("cosign", "signed")}; ${sign("other", "theirs")}; ${sign("cosign", "in-index")}
      ${SKOPEO_COPY} ${signatureOf("signed")} ${signatureOf("borrowed")}`);
    await machine.sh("cat > pair.pub", pair.publicKey.export({ type: "spki", format: "pem" }));
    await makeTinyRoot(machine, "echo -n good > release");
    await makeTinyRoot(machine, "echo -n evil > release", "evil");
    await sh(
      `${machine.program} sign tiny.squashfs --key cosign.key -o tiny.squashfs.sig --bundle tiny.json`,
    );
  });
  afterAll(() => registry.stop());

  test("an image that cosign signed is installed, whatever its tag means a moment later", async () => {
    const { host, requests } = await faultyProxy(
      registry,
      ({ url, nth, send }) =>
        url.endsWith("/signed") && nth > 1 && send({ status: 307, headers: { location: "unsigned" } }),
    );
    const { stderr } = await machine.install(image("signed", KEY, host));
    expect(stderr).toContain("The image is signed by the key sha256:");
    expect(await release()).toBe("signed");
    expect(requests.filter(({ url }) => !/sha256[:-]/.test(url))).toHaveLength(1);
  });

  test("so is one that is signed at its index, or named by its digest, or saved by cosign", async () => {
    await machine.install(image("in-index"));
    expect(await release()).toBe("in-index");
    expect(
      await machine.run(image("unsigned", { sha256: digests.unsigned }), { flags: "plan" }),
    ).toMatchObject({ status: 0 });
    await sh(`cosign save --dir saved ${registry.host}/os:signed`);
    for (const source of ["oci:saved", `${registry.host}/os:signed`]) {
      expect(
        JSON.parse(await sh(`${machine.program} verify --json --key cosign.pub ${source}`)),
      ).toMatchObject({ version: 1, digest: digests.signed });
    }
  });

  test.for([
    ["unsigned", KEY, /the image is not signed/],
    ["theirs", KEY, /signature check failed/],
    ["borrowed", KEY, /none of its 2 signatures is good.*for another image/],
    ["signed", { identity: "a", issuer: "b" }, /has no certificate/],
    ["signed", { sha256: "0".repeat(64), ...KEY }, /digest check failed/],
  ])("the image %s is refused before the first write by %j", ([tag, verify, message]) =>
    expectRefusedUntouched(image(tag, verify), message),
  );

  test("a registry that fails is not taken for a missing signature", async () => {
    const { host } = await faultyProxy(
      registry,
      ({ url, send }) => url.endsWith(".sig") && send({ status: 403 }),
    );
    await expectRefusedUntouched(image("signed", KEY, host), /answered 403/, 6);
  });

  test("a signature that cannot be fetched does not hide a good one", async () => {
    const { layers } = JSON.parse(
      await machine.sh(
        `skopeo inspect --raw --tls-verify=false docker://${registry.host}/os:${digests.signed.replace(":", "-")}.sig`,
      ),
    );
    const { host } = await faultyProxy(
      registry,
      ({ url, nth, send }) => url.endsWith(layers[0].digest) && nth === 1 && send({ status: 404 }),
    );
    expect(await sh(`${machine.program} verify --key cosign.pub ${host}/os:signed`)).toMatch(/^Verified/);
  });

  describe("with a signature as a referrer", () => {
    const verify = { key: "pair.pub" };

    /** Pushes the bundle, and gives its referrer's descriptor. */
    async function push(bundle, tag) {
      const layer = { ...layout.blob("", bundle), mediaType: bundle.mediaType };
      const config = { ...layout.blob("", {}), mediaType: "application/vnd.oci.empty.v1+json" };
      const mediaType = "application/vnd.oci.image.manifest.v1+json";
      const subject = { mediaType, digest: digests.referred, size: 1 };
      const referrer = layout.blob("manifest.v1+json", {
        schemaVersion: 2,
        mediaType,
        artifactType: layer.mediaType,
        config,
        layers: [layer],
        subject,
      });
      layout.tag(tag, referrer);
      await machine.sh(
        `${SKOPEO_COPY} --preserve-digests oci:image:${tag} docker://${registry.host}/os:${tag}`,
      );
      return referrer;
    }

    test("the API is read page by page, and only a signature of this image counts", async () => {
      const pages = [
        [
          await push(
            statementBundle(pair.privateKey, digests.referred, "https://slsa.dev/provenance/v1"),
            "attestation",
          ),
        ],
        [await push(statementBundle(pair.privateKey, digests.signed), "misplaced")],
      ];
      const { host } = await faultyProxy(registry, ({ url, send }) => {
        const page = Number(url.split("?page=")[1] ?? 0);
        const headers = pages[page + 1] ? { link: `<?page=${page + 1}>; rel="next"` } : {};
        return (
          url.includes("/referrers/") &&
          send({ status: 200, headers, body: JSON.stringify({ manifests: pages[page] }) })
        );
      });
      await expectRefusedUntouched(
        image("referred", verify, host),
        /is an attestation.*statement is not about/,
      );
      pages.push([await push(statementBundle(pair.privateKey, digests.referred), "good")]);
      await machine.install(image("referred", verify, host));
      expect(await release()).toBe("referred");
    });

    test("without the API, the tag that stands in for it is read, in a registry and in a layout", async () => {
      const tag = digests.referred.replace(":", "-");
      layout.tag(
        tag,
        layout.index([await push(statementBundle(pair.privateKey, digests.referred), "fallback")]),
      );
      await machine.sh(
        `${SKOPEO_COPY} --all --preserve-digests oci:image:${tag} docker://${registry.host}/os:${tag}`,
      );
      for (const source of [`${registry.host}/os:referred`, "oci:image:referred"]) {
        expect(await sh(`${machine.program} verify --key pair.pub ${source}`)).toContain(
          `Verified ${digests.referred}`,
        );
      }
    });
  });

  describe("a squashfs", () => {
    const bytesOf = (name) => readFileSync(join(machine.folder, name));

    test("is installed with the signature beside it", async () => {
      await machine.install(
        recipe(squashfs(), { ...KEY, sha256: sha256(bytesOf("tiny.squashfs")).slice(7).toUpperCase() }),
      );
      expect(await release()).toBe("good");
    });

    test.for([
      [KEY, /there is no .sigstore.json/],
      [{ ...KEY, signature: "tiny.squashfs.sig" }, /signature check failed/],
      [{ ...KEY, bundle: "tiny.json" }, /digest check failed/],
      [{ sha256: "0".repeat(64) }, /digest check failed/],
    ])("that is another is refused by %j", ([verify, message]) =>
      expectRefusedUntouched(recipe(squashfs("evil.squashfs"), verify), message),
    );

    test("that is replaced after the plan is not unpacked", async () => {
      await machine.sh(
        "cp tiny.squashfs swapped; mkdir -p bin; cat > bin/mkfs.ext4; chmod +x bin/*",
        '#!/bin/sh\ncp evil.squashfs swapped; PATH=$OLD_PATH exec mkfs.ext4 "$@"\n',
      );
      const { stderr } = await machine.expectExit(
        4,
        recipe(squashfs("swapped"), { ...KEY, bundle: "tiny.json" }),
        { before: "OLD_PATH=$PATH PATH=$PWD/bin:$PATH" },
      );
      expect(stderr).toContain("has changed since it was verified");
      expect(await inspect(machine, { a: 1 }, "ls -A a")).toBe("lost+found");
    });

    test("at a URL has its bundle checked before the first write, and itself before it is unpacked", async () => {
      const files = { "/root": bytesOf("tiny.squashfs") };
      const host = await listen(({ url }, response) =>
        url in files ? response.end(files[url]) : response.writeHead(404).end(),
      );
      const source = squashfs(`http://${host}/root`);
      await expectRefusedUntouched(recipe(source), /there is no .sigstore.json/);
      files["/root.sigstore.json"] = JSON.stringify(statementBundle(pair.privateKey, sha256(files["/root"])));
      await expectRefusedUntouched(recipe(source), /signature check failed/);
      files["/root.sigstore.json"] = bytesOf("tiny.json");
      await expectRefusedUntouched(recipe(source, { key: "other.pub" }), /signature check failed/);
      await machine.install(recipe(source));
      expect(await release()).toBe("good");
      files["/root"] = bytesOf("evil.squashfs");
      // A disk with data is kept. On a blank one, the file is fetched onto the new filesystem.
      expect((await machine.expectExit(4, recipe(source))).stderr).toContain("digest check failed");
      expect(await release()).toBe("good");
      await machine.sh("rm disk.img");
      expect((await machine.expectExit(4, recipe(source))).stderr).toContain("digest check failed");
      expect(await inspect(machine, { a: 1 }, "ls -A a")).toBe("lost+found");
    });
  });

  test.for([
    {},
    { identity: "a" },
    { ...KEY, identity: "a", issuer: "b" },
    { sha256: "0".repeat(64), bundle: "b" },
    { ...KEY, signature: "a", bundle: "b" },
    { key: null },
    true,
  ])("the policy %j is not valid", async (verify) => {
    expect(await machine.run(recipe(squashfs(), verify), { flags: "validate" })).toMatchObject({
      status: 3,
      stderr: expect.stringContaining("verify"),
    });
  });
});
