import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import { FORMATS, useDeltas } from "../support/deltas.ts";
import { readEvents } from "../support/events.ts";
import { PROJECT, quote } from "../support/machine.ts";
import { SKOPEO_COPY, startRegistry } from "../support/registry.ts";

/** bcrypt of "secret". */
const HTPASSWD = "me:$2b$04$FqVLBjYd12njzWdv6fEuEOCTCbx9lDlzNRdBIxNs.aHEGmkge2cXW\n";

describe.runIf(canRun("loop"))("the delta commands", () => {
  const deltas = useDeltas();
  const { machine, images } = deltas;
  let registry;
  let guarded;
  const FORMS = {
    oci: (name) => `oci:${name}:tag`,
    "oci-archive": (name) => `oci-archive:${name}.oci`,
    "docker-archive": (name) => `docker-archive:${name}.docker`,
    dir: (name) => `dir:${name}.dir`,
    registry: (name) => `docker://${registry.host}/${name}:tag`,
  };

  beforeAll(async () => {
    await machine.sh("mkdir guarded; cat > htpasswd", HTPASSWD);
    const login = { REALM: "test", PATH: deltas.path("htpasswd") };
    registry = await startRegistry(machine.folder);
    // The registry takes its settings from the environment too.
    for (const [name, value] of Object.entries(login)) {
      process.env[`REGISTRY_AUTH_HTPASSWD_${name}`] = value;
    }
    guarded = await startRegistry(deltas.path("guarded"));
    for (const name of Object.keys(login)) {
      delete process.env[`REGISTRY_AUTH_HTPASSWD_${name}`];
    }
    for (const tag of ["v1", "v2"]) {
      for (const form of Object.values(FORMS)) {
        await machine.sh(`${SKOPEO_COPY} oci:image:${tag} ${form(tag)}`);
      }
    }
    for (const format of FORMATS) {
      await deltas.run(`create --format ${format} oci:image:v1 oci:image:v2 ${format}.delta`);
    }
  });
  afterAll(() => Promise.all([registry?.stop(), guarded?.stop()]));

  describe.each(FORMATS)("in the format %s", (format) => {
    test.each(Object.keys(FORMS))("a round trip from and to the form %s", async (kind) => {
      const form = FORMS[kind];
      const out = form(`out/${format}`);
      await deltas.run(`create --format ${format} ${form("v1")} ${form("v2")} out/delta`);
      expect(deltas.read("out/delta").length).toBeLessThan(20_000);
      const { digest, writtenDigest } = await deltas.json(`apply out/delta ${form("v1")} ${out}`);
      const found = await deltas.expectImage(out, "v2");
      if (kind === "docker-archive") {
        return;
      }
      expect([digest, writtenDigest]).toEqual([images.v2.digest, found]);
      if (format === "diffah") {
        expect(found).toBe(images.v2.digest);
      }
    });

    test("umoci unpacks the result, which joins the baseline in its layout", async () => {
      await machine.sh("cp -r v1 out/layout");
      await deltas.run(`apply ${format}.delta oci:out/layout:tag oci:out/layout:new`);
      const releases = await machine.sh(`cd out
        for tag in tag new; do umoci raw unpack --image layout:$tag $tag; cat $tag/release; done`);
      expect(releases).toBe("v1\nv2");
    });

    test("dry runs write nothing", async () => {
      const create = `create -n --format ${format} oci:image:v1 oci:image:v2 out/delta`;
      expect((await deltas.runUnwritten(create)).stdout).toContain("Would write out/delta, for 1 changed");
      for (const out of ["oci:image:new", FORMS.registry("dry")]) {
        const { stdout } = await deltas.runUnwritten(`apply --dry-run ${format}.delta oci:image:v1 ${out}`);
        expect(stdout).toContain(`Would write ${images.v2.digest}`);
      }
    });

    test("both directions give their progress as events, and need no root", async () => {
      await machine.sh(`
        cp -r ${quote(PROJECT)}/dist out/; echo '{"type":"module"}' > out/package.json
        chmod 755 .; chmod 777 out tmp`);
      const program = `setpriv --reuid=65534 --regid=65534 --clear-groups ${quote(process.execPath)} out/dist/installer.js`;
      for (const [name, words] of Object.entries({
        create: `--format ${format} oci:image:v1 oci:image:v2 out/delta`,
        apply: "out/delta oci:image:v1 oci:out/new:v2",
      })) {
        await deltas.run(`${name} ${words} --events out/${name}`, { program });
        expect(readEvents(deltas.read(`out/${name}`).toString()).percents.at(-1)).toBe(100);
      }
      await deltas.expectImage("oci:out/new:v2", "v2");
    });

    test("inspect gives each layer's share", async () => {
      const [base, app] = images.v2.layers;
      const report = await deltas.json(`inspect ${format}.delta`);
      expect(report).toMatchObject({ format, requires_zstd: true, blobs: { total: 3, patch_count: 1 } });
      expect(report.images).toMatchObject([
        {
          name: "default",
          baseline: { manifest_digest: images.v1.digest },
          target: { manifest_digest: images.v2.digest },
          layer_count: 2,
          archive_layer_count: 1,
          layers: [
            { digest: base.digest, encoding: "baseline_only", archive_size: 0, saved_bytes: base.size },
            { digest: app.digest, encoding: "patch", target_size: app.size },
          ],
          top_savings: [{ digest: app.digest }, { digest: base.digest, saved_ratio: 1 }],
          size_histogram: { counts: [2, 0, 0, 0, 0] },
        },
      ]);
      const listed = await machine.sh(
        `tar -tvf ${format}.delta | awk '/blobs/ { sum += $3 } END { print sum }'`,
      );
      expect(report.total_archive_bytes).toBe(Number(listed));
      const { stdout } = await deltas.run(`inspect ${format}.delta`);
      expect(stdout).toMatch(new RegExp(`\\[B\\] ${base.digest.slice(0, 19)} .* ░{12} +0.0%`));
      expect(stdout).toMatch(new RegExp(`\\[P\\] ${app.digest.slice(0, 19)} .* █░{11} `));
    });
  });

  test("a registry with a login is read and written with it, and refuses without", async () => {
    const [old, out] = ["old", "new"].map((name) => `docker://${guarded.host}/${name}:tag`);
    deltas.write("auth.json", { auths: { [guarded.host]: { auth: btoa("me:secret") } } });
    await machine.sh(`${SKOPEO_COPY} --authfile auth.json oci:image:v1 ${old}`);
    const refused = await machine.exec(`${machine.program} delta apply diffah.delta oci:image:v1 ${out}`);
    expect(refused.status).not.toBe(0);
    expect(refused.stderr).toContain("--authfile");
    for (const format of FORMATS) {
      await deltas.run(`apply ${format}.delta ${old} ${out} --authfile auth.json`);
      await deltas.expectImage(out, "v2", "--authfile auth.json");
    }
  });

  test.each(["oci", "oci-archive", "docker-archive", "dir"])(
    "a result of the form %s is replaced only with --force, even if it is the baseline",
    async (kind) => {
      const image = FORMS[kind]("out/image");
      await machine.sh(`${SKOPEO_COPY} oci:image:v1 ${image}`);
      const words = `apply installer.delta ${image} ${image}`;
      expect((await deltas.runUnwritten(words, { status: 2 })).stderr).toContain("--force");
      await deltas.run(`${words} --force`);
      await deltas.expectImage(image, "v2");
    },
  );

  test("so is a delta; and not even --force replaces an input or a folder of other files", async () => {
    await machine.sh("echo mine > out/file");
    const create = "create oci:image:v1 oci:image:v2 out/file";
    for (const words of [
      create,
      "create --force oci-archive:v1.oci oci:image:v2 v1.oci",
      "apply --force installer.delta oci:image:v1 oci-archive:installer.delta",
      "apply --force installer.delta oci:image:v1 dir:out",
    ]) {
      await deltas.runUnwritten(words, { status: 2 });
    }
    await deltas.run(`${create} --force`);
    await machine.sh("cmp out/file installer.delta");
  });
});
