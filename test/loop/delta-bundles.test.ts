import { beforeAll, describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import { appLayer, BASE, FORMATS, noise, useDeltas } from "../support/deltas.ts";
import { file } from "../support/images.ts";

const NAMES = ["web", "db"];
const SHARED = 100_000;

describe.runIf(canRun("loop"))("bundles of deltas", () => {
  const deltas = useDeltas();
  const { machine, images } = deltas;
  const each = (value) => Object.fromEntries(NAMES.map((name) => [name, value(name)]));
  const pairs = NAMES.map((name) => ({
    name,
    baseline: `oci:../image:${name}1`,
    target: `oci:../image:${name}2`,
  }));

  function specs(baselines = {}, outputs = {}) {
    deltas.write("old.json", { baselines: { ...each((name) => `oci:image:${name}1`), ...baselines } });
    deltas.write("new.json", { outputs: { ...each((name) => `oci:out/${name}:new`), ...outputs } });
    return "old.json new.json";
  }

  beforeAll(async () => {
    for (const name of NAMES) {
      await deltas.build(`${name}1`, [BASE, appLayer("v1", name)]);
      await deltas.build(`${name}2`, [BASE, [file("shared", noise("shared", SHARED))], appLayer("v2", name)]);
    }
    // Its paths start at its own folder.
    await machine.sh("mkdir specs; cat > specs/pairs.json", JSON.stringify({ pairs }));
    for (const format of FORMATS) {
      await deltas.run(`bundle --format ${format} specs/pairs.json ${format}`);
    }
  });

  describe.each(FORMATS)("in the format %s", (format) => {
    test("a shared layer travels once, and every image comes back", async () => {
      expect(deltas.read(format).length).toBeLessThan(1.3 * SHARED);
      await deltas.runUnwritten(`unbundle ${format} ${specs()} --dry-run`);
      const report = await deltas.json(`unbundle ${format} ${specs()} --strict`);
      expect(report.images).toMatchObject(
        NAMES.map((name) => ({ name, ok: true, digest: images[`${name}2`].digest })),
      );
      for (const name of NAMES) {
        await deltas.expectImage(`oci:out/${name}:new`, `${name}2`);
      }
    });

    test("a failure is reported and passed over, unless --strict", async () => {
      const words = `unbundle ${format} ${specs({ web: "oci:image:other" })}`;
      expect(await deltas.refusal(`${words} --strict`)).toContain("web: the baseline lacks");
      const { stdout, stderr } = await deltas.run(words);
      expect(stdout).toMatch(/^web: failed: the baseline lacks.*\ndb: Wrote/);
      expect(stderr).toContain("applied 1/2 images");
      expect(await machine.sh("ls out")).toBe("db");
    });
  });

  test("--strict never exits 0 after a failure, even one that no check foresees", async () => {
    const words = `unbundle installer ${specs({}, { db: "oci:out/no/folder:new" })} --strict`;
    const { status, stdout } = await machine.exec(`${machine.program} delta ${words}`);
    expect(status).not.toBe(0);
    expect(stdout).toContain("db: failed");
  });

  test("if no image succeeds, each is named", async () => {
    const said = await deltas.refusal(`unbundle installer ${specs(each(() => "oci:image:other"))}`);
    for (const name of NAMES) {
      expect(said).toContain(`${name}: the baseline lacks`);
    }
  });

  test("apply takes the image that was made against its baseline", async () => {
    await deltas.run("apply installer oci:image:db1 oci:out/db:new");
    await deltas.expectImage("oci:out/db:new", "db2");
    expect(await deltas.refusal("apply installer oci:image:v1 oci:out/x")).toContain("web and db");
  });

  test.each([
    ["an unknown image", () => specs({ cache: "oci:image:v1" }), "no image cache"],
    ["one output for two", () => specs({}, { db: "oci:out/web:new" }), "the same output"],
    ["no baseline, under --strict", () => `${specs({ db: undefined })} --strict`, "no baseline"],
    ["the specs swapped", () => specs().split(" ").reverse().join(" "), '"baselines"'],
  ])("%s is a slip of usage", async (_, words, message) => {
    const { stderr } = await deltas.runUnwritten(`unbundle installer ${words()}`, { status: 2 });
    expect(stderr).toContain(message);
  });

  test("so is a name that is used twice", async () => {
    deltas.write("specs/twice.json", { pairs: [pairs[0], pairs[0]] });
    const { stderr } = await deltas.runUnwritten("bundle specs/twice.json out/delta", { status: 2 });
    expect(stderr).toContain("web is used twice");
  });
});
