import { randomBytes } from "node:crypto";
import { readFileSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import { inspect, oci, onHost, recipeFor, useLocalMachine } from "../support/fixtures.ts";
import { ARCHITECTURE, file, Layout, layerOf, makeImage, sha256 } from "../support/images.ts";
import { freePort, SKOPEO_COPY, startRegistry } from "../support/registry.ts";

const BIG = randomBytes(3 * 2 ** 20);
const LAYERS = [
  [file("old"), file("big", BIG)],
  [file(".wh.old"), file("etc/release", "v1")],
];

describe.runIf(canRun("loop"))("OCI sources", () => {
  const machine = useLocalMachine();
  const recipe = (source) => recipeFor([["/"], ["/"]], oci(source), [onHost("shell", "touch a-step-ran")]);
  let registry;
  let platformDigest;

  beforeAll(async () => {
    registry = await startRegistry(machine.folder);
    const layout = new Layout(join(machine.folder, "good"));
    const ours = layout.image(await Promise.all(LAYERS.map(layerOf))).descriptor;
    const foreign = layout.image([await layerOf([file("etc/release", "foreign")])], {
      architecture: "s390x",
    }).descriptor;
    platformDigest = ours.digest;
    layout.tag("v1", ours);
    layout.tag("foreign", foreign);
    layout.tag("multi", layout.index([foreign, ours]));
    layout.tag("multi-foreign", layout.index([foreign]));
    await machine.sh(`${SKOPEO_COPY} oci:good:v1 docker://${registry.host}/team/os:v1`);
  });
  afterAll(() => registry.stop());

  async function expectInstalled(source, digest, options) {
    await machine.install(recipe(source), options);
    const script =
      "for root in a b; do test ! -e $root/old; echo $(cat $root/etc/release) $(sha256sum < $root/big) $(cat $root/.oci_digest; echo .); done";
    const line = `v1 ${sha256(BIG).slice(7)} - ${digest}.`;
    expect(await inspect(machine, { a: 1, b: 2 }, script)).toBe(`${line}\n${line}`);
  }

  const digestBySkopeo = async (source) =>
    `sha256:${await machine.sh(`skopeo inspect --raw --tls-verify=false ${source} | sha256sum | cut -c1-64`)}`;

  test.for([
    ["oci:only", ""],
    ["oci:with-zstd:v1", "--dest-compress-format zstd --dest-compress"],
    ["oci-archive:image.tar:v1", ""],
    ["docker-archive:saved.tar:team/os:v1", ""],
    ["dir:plain", "--dest-decompress"],
    ["dir:docker", "--format v2s2"],
  ])("installs %s %s", async ([source, options]) => {
    // skopeo recompresses only what comes uncompressed.
    await machine.sh(
      `${SKOPEO_COPY} --dest-decompress oci:good:v1 dir:uncompressed; ${SKOPEO_COPY} ${options} dir:uncompressed ${source}`,
    );
    await expectInstalled(source, await digestBySkopeo(source));
  });

  test.for(["oci", "v2s2"])(
    "installs from a registry with a port, in the %s format, by tag and by digest",
    async (format) => {
      const name = `${registry.host}/team/${format}`;
      await machine.sh(`${SKOPEO_COPY} --format ${format} oci:good:v1 docker://${name}:v1`);
      const digest = await digestBySkopeo(`docker://${name}:v1`);
      await expectInstalled(`${name}:v1`, digest);
      await expectInstalled(`docker://${name}@${digest}`, digest);
    },
  );

  test("picks this platform from an index, and records that manifest's digest", async () => {
    await machine.sh(
      `${SKOPEO_COPY} --all oci:good:multi docker://${registry.host}/multi:latest; ${SKOPEO_COPY} --all oci:good:multi dir:multi`,
    );
    for (const source of ["oci:good:multi", `${registry.host}/multi`, "dir:multi"]) {
      await expectInstalled(source, platformDigest);
    }
  });

  test("inflates without igzip", async () => {
    const hidden = `unshare --mount bash --norc -c 'mount --bind /dev/null "$(command -v igzip)"; exec "$@"' -`;
    await expectInstalled("oci:good:v1", platformDigest, { before: hidden });
  });

  test("keeps the blobs as a layout that other tools read, in each root that has its own /var", async () => {
    await machine.install(recipe(`${registry.host}/team/os:v1`));
    const script = `for root in a b; do ${SKOPEO_COPY} oci:$root/var/storage:v1 dir:copied; sha256sum < copied/manifest.json; ls -A $root | xargs; done`;
    const lines = `${platformDigest.slice(7)}  -\n.oci_digest big etc lost+found var`;
    expect(await inspect(machine, { a: 1, b: 2 }, script)).toBe(`${lines}\n${lines}`);
  });

  test("takes a layer twice, and one that ends without padding as umoci insert writes it", async () => {
    const cut = (await layerOf([file("short", "abc")])).subarray(0, 515);
    await makeImage(machine, [cut, [file(".wh.short")], cut]);
    await machine.install(recipe("oci:image"));
    expect(await inspect(machine, { a: 1 }, "cat a/short")).toBe("abc");
  });

  async function expectRefusedUntouched(source, status, message) {
    expect((await machine.expectExit(status, recipe(source))).stderr).toContain(message);
    expect(await machine.sh("find . -maxdepth 1 -name disk.img")).toBe("");
  }

  test.for([
    ["oci:nowhere", "cannot read nowhere/index.json: no such file or directory"],
    ["oci:good", "it has 4 images"],
    ["oci:good:v2", "hint: add one of its tags after a colon: v1, foreign"],
    ["oci:good:foreign", `the image is for s390x, and this machine is ${ARCHITECTURE}`],
    ["oci:good:multi-foreign", `there is no image for linux/${ARCHITECTURE}; there is linux/s390x`],
    ["docker-archive:good/index.json", "not a valid tar archive"],
  ])("refuses %s before the first write", ([source, message]) => expectRefusedUntouched(source, 4, message));

  test("refuses an unknown tag and a registry that is down before the first write", async () => {
    await expectRefusedUntouched(`${registry.host}/team/os:v9`, 6, "answered 404: manifest unknown");
    await expectRefusedUntouched(`127.0.0.1:${await freePort()}/team/os:v1`, 5, "ECONNREFUSED");
  });

  test("refuses a missing or truncated blob or archive, and an altered config, before the first write", async () => {
    const { layout, layers, config } = await makeImage(machine, LAYERS);
    await machine.sh(`${SKOPEO_COPY} oci:image:v1 oci-archive:cut.tar; truncate --size=1M cut.tar`);
    await expectRefusedUntouched("oci-archive:cut.tar", 4, "truncated");
    truncateSync(layout.pathOf(layers[0]), 1000);
    await expectRefusedUntouched("oci:image", 4, "is truncated: it has 1000 of its");
    rmSync(layout.pathOf(layers[0]));
    await expectRefusedUntouched("oci:image", 4, "no such file");
    writeFileSync(
      layout.pathOf(config),
      readFileSync(layout.pathOf(config), "utf8").replace("linux", "Linux"),
    );
    await expectRefusedUntouched("oci:image", 4, `the config should have the digest ${config.digest}`);
  });

  async function expectCorrupt(message) {
    await machine.sh("rm -f a-step-ran");
    expect((await machine.expectExit(4, recipe("oci:image"))).stderr).toContain(message);
    expect(
      await inspect(
        machine,
        { a: 1 },
        "find . a -maxdepth 1 -name a-step-ran -o -name .oci_digest -o -name '.installer*'",
      ),
    ).toBe("");
  }

  test.for([
    [true, 20],
    [true, 2 ** 21],
    [false, 100],
    [false, 2 ** 21],
  ])("stops at a layer (gzip: %s) with byte %i changed, before any step runs", async ([gzip, position]) => {
    const { layout, layers } = await makeImage(machine, LAYERS, { gzip });
    const bytes = readFileSync(layout.pathOf(layers[0]));
    bytes[position] ^= 1;
    writeFileSync(layout.pathOf(layers[0]), bytes);
    await expectCorrupt(`layer 1 of 2: the blob should have the digest ${layers[0].digest}`);
  });

  test("stops at a layer that is not what the config lists, or was cut before it was hashed", async () => {
    await makeImage(machine, [LAYERS[1]], { diffIds: [sha256("other")] });
    await expectCorrupt("its uncompressed content should have the digest");
    await makeImage(machine, [(await layerOf(LAYERS[0])).subarray(0, 9000)]);
    await expectCorrupt("the tar archive is truncated");
  });
});
