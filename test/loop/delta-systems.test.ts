import { beforeAll, describe, expect, test } from "vitest";
import { abRecipe, useAbSystem } from "../support/ab.ts";
import { canRun } from "../support/capabilities.ts";
import { FORMATS, inserted, noise } from "../support/deltas.ts";
import { inspect, oci, recipeFor } from "../support/fixtures.ts";
import { file, sha256 } from "../support/images.ts";
import { cosignFunction } from "../support/signing.ts";

describe.runIf(canRun("loop"))("installing and upgrading with deltas", () => {
  const system = useAbSystem();
  const { machine, images } = system;
  const verify = { key: "cosign.pub" };
  const app = (name) => inserted(noise("app", 100_000), 90_000, name);
  const through = (delta, more = {}, old = "v1") => ({ ...oci(`oci:image:${old}`), delta, ...more });
  const cosign = (script) => machine.sh(`${cosignFunction()}; export COSIGN_PASSWORD=; ${script}`);
  /** Each root's recorded digest and the hash of its app. */
  const ROOTS = `for root in a b; do
    echo $(cat $root/.oci_digest) sha256:$(sha256sum < $root/usr/app | cut -c-64); done`;
  const roots = (...names) => names.map((name) => `${images[name].digest} ${sha256(app(name))}`).join("\n");

  beforeAll(async () => {
    for (const name of ["v1", "v2", "v3"]) {
      await system.build(name, [file("usr/app", app(name))]);
    }
    await system.build("other");
    const remote = (name) => `${system.registry.host}/os@${images[name].digest}`;
    const create = `${machine.program} delta create --level 3`;
    await cosign(`
      cosign generate-key-pair; cosign generate-key-pair --output-key-prefix other
      for image in ${["v1", "v2", "v3"].map(remote).join(" ")}; do
        cosign sign --yes --tlog-upload=false --key cosign.key $image
      done
      ${create} ${remote("v1")} ${remote("v2")} 2.installer
      ${create} ${remote("v2")} ${remote("v3")} 3.installer
      ${create} ${remote("v1")} ${remote("v2")} 2.diffah --format diffah
      ${create} ${remote("v2")} ${remote("v3")} 3.diffah --format diffah
      ${create} oci:image:v1 oci:image:v2 unsigned
      ${create} oci:image:v1 oci:image:v2 vouched --sign-key cosign.key
      head -c -2000 2.installer > cut`);
    await system.install("v1", { installation: { verify } });
    await system.save();
    // All else happens without it.
    await system.registry.stop();
    system.registry = undefined;
  });

  describe("installation.delta", () => {
    test.each(FORMATS)(
      "in the format %s fills two roots, verified by the signature in it",
      async (format) => {
        await machine.sh("rm -f disk.img");
        const { stderr } = await machine.install(
          recipeFor([["/"], ["/"]], through(`2.${format}`, { verify })),
        );
        expect(stderr).toContain("The image is signed by the key");
        expect(await inspect(machine, { a: 1, b: 2 }, ROOTS)).toBe(roots("v2", "v2"));
      },
    );

    test.each([
      ["a wrong baseline", through("2.installer", {}, "other"), "the baseline lacks"],
      ["a cut delta", through("cut"), "cut"],
      ["an image without a signature", through("unsigned", { verify }), "not signed"],
      ["another signer", through("2.installer", { verify: { key: "other.pub" } }), "signature"],
    ])("with %s is refused before the first write", async (_, installation, message) => {
      await machine.sh("rm -f disk.img");
      expect((await machine.expectExit(4, recipeFor([["/"]], installation))).stderr).toContain(message);
      await machine.sh("test ! -e disk.img");
    });

    test("gives an A/B system that takes the next delta", async () => {
      await machine.install(abRecipe(through("vouched", { verify })));
      await system.run("upgrade --delta 3.installer");
      expect(await system.look(ROOTS)).toBe(roots("v2", "v3"));
    });
  });

  describe("upgrade --delta", () => {
    test.each(FORMATS)("in the format %s goes from v1 to v2 to v3, and kargs keep v3", async (format) => {
      await system.restore();
      await system.run(`upgrade --delta 2.${format}`);
      await system.note("good");
      await system.run(`upgrade --delta 3.${format}`);
      expect(await system.menu()).toEqual({ default: "a", a: "v3", b: "v2" });
      expect(await system.look(ROOTS)).toBe(roots("v3", "v2"));
      expect((await system.status()).abimage.digest).toBe(images.v3.digest);
      if (format === "diffah") {
        return;
      }
      await system.note("good");
      await system.run("kargs add nomodeset");
      expect(await system.look(`${ROOTS}; grep -q nomodeset boot/vos-b/abroot.cfg`)).toBe(roots("v3", "v3"));
    });

    test("a dry run, a bad delta and one that the policy refuses change nothing", async () => {
      await system.restore();
      const state = () =>
        system.look("find a b boot var/lib/abroot/storage/blobs -type f -exec md5sum {} + | sort -k2");
      const before = await state();
      await system.run("upgrade --delta vouched --dry-run");
      for (const [words, message] of [
        ["cut", "cut"],
        ["unsigned --force", "not signed"],
        ["3.installer", "the baseline lacks"],
        ["3.installer --dry-run", "the baseline lacks"],
        ["3.diffah", images.v2.layers[1].digest],
      ]) {
        expect((await system.run(`upgrade --delta ${words}`, { status: 4 })).stderr).toContain(message);
      }
      expect(await state()).toBe(before);
    });
  });

  test("apply writes the travelling signature beside an image that keeps its digest", async () => {
    await machine.sh(`${machine.program} delta apply 2.diffah oci:image:v1 oci:rebuilt:v2`);
    const tag = `${images.v2.digest.replace(":", "-")}.sig`;
    const [layer] = JSON.parse(await machine.sh(`skopeo inspect --raw oci:rebuilt:${tag}`)).layers;
    const payload = `rebuilt/blobs/${layer.digest.replace(":", "/")}`;
    const signature = layer.annotations["dev.cosignproject.cosign/signature"];
    await cosign(`echo -n ${signature} > payload.sig
      cosign verify-blob --insecure-ignore-tlog --key cosign.pub --signature payload.sig ${payload}`);
    expect(await machine.sh(`cat ${payload}`)).toContain(images.v2.digest);
  });
});
