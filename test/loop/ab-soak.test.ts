import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { expect, test } from "vitest";
import { useAbSystem } from "../support/ab.ts";
import { ALL, canRun } from "../support/capabilities.ts";
import { file } from "../support/images.ts";
import { PROJECT, quote } from "../support/machine.ts";
import { Random } from "../support/random.ts";

const SEED = Number(process.env.INSTALLER_TEST_SEED ?? 1);
const STEPS = Number(process.env.INSTALLER_TEST_CASES ?? (ALL ? 200 : 10));
const KILLER = join(PROJECT, "test/support/kill-at-write.mjs");
/** Of each image's own layer and of its kernel, so that one that is left over shows. */
const RANDOM_KIB = 512;

const system = useAbSystem();

test.runIf(canRun("loop"))(
  `${STEPS} upgrades, rollbacks, edits and kills lose no local change, and leave nothing behind: seed ${SEED}`,
  { timeout: 3_600_000 },
  async () => {
    const random = new Random(SEED);
    let releases = 0;
    async function release() {
      const name = `r${++releases}`;
      await system.build(name, [
        file("boot/System.map-1", randomBytes(RANDOM_KIB << 10)),
        file("etc/shipped", name),
        file(`usr/only-in-${name}`),
      ]);
      return name;
    }
    const usedKib = async () =>
      (await system.look("du -sk --apparent-size var boot | cut -f1")).split("\n").map(Number);

    await system.install(await release(), { sizes: { root: 48, shared: 96, boot: 48 } });
    await system.run(`upgrade --from oci:image:${await release()}`);
    await system.note("good");
    await system.run("settle");
    const withTwoImages = await usedKib();

    // Each root has an /etc of its own, and a rollback returns to that.
    const local = { a: {}, b: {} };
    let [present, other] = ["b", "a"];
    let isOtherWhole = true;
    async function edit(step) {
      const name = `local-${random.integer(1, 6)}`;
      const removes = name in local[present] && random.chance(0.3);
      await system.look(`etc ${present}; ${removes ? "rm" : `echo ${step} >`} ${present}/etc/${name}`);
      local[present][name] = String(step);
      if (removes) {
        delete local[present][name];
      }
    }
    async function upgrade(step) {
      await system.run(`upgrade --from oci:image:${await release()}`);
      if (random.chance(0.4)) {
        await edit(step);
      }
      local[other] = { ...local[present] };
      isOtherWhole = true;
      const comesUp = random.chance(0.8);
      await system.note(comesUp ? "good" : "tried");
      await system.run("settle");
      if (comesUp) {
        [present, other] = [other, present];
      } else {
        // A root that never got as far as its first merge is no goal for this test's rollbacks.
        isOtherWhole = false;
      }
    }
    async function rollback() {
      if (isOtherWhole) {
        await system.run("rollback");
        [present, other] = [other, present];
      }
    }
    async function kill() {
      const before = `KILL_AT=${random.integer(1, 30)} NODE_OPTIONS=--import=${quote(KILLER)} bash -c '"$@"; exit' -`;
      expect((await system.exec(`upgrade --from oci:image:${await release()}`, { before })).status).toBe(137);
      expect((await system.status()).roots[`vos-${other}`]).toBeNull();
      isOtherWhole = false;
    }

    const actions = [
      { weight: 4, run: upgrade },
      { weight: 3, run: edit },
      { weight: 2, run: rollback },
      { weight: 2, run: kill },
    ];
    for (let step = 1; step <= STEPS + 1; step++) {
      const { run } = step > STEPS ? { run: upgrade } : random.weighted(actions);
      await run(step);
      const found = await system.look(`etc ${present}; cd ${present}/etc; grep -Hs . local-* || true`);
      const expected = Object.entries(local[present]).map((entry) => entry.join(":"));
      expect(found, `step ${step}, ${run.name}`).toBe(expected.sort().join("\n"));
    }

    expect((await system.run("status --verify")).stdout).toContain(
      "vos-a matches its index.\nvos-b matches its index.",
    );
    for (const [index, used] of (await usedKib()).entries()) {
      expect(used).toBeLessThan(withTwoImages[index] + RANDOM_KIB / 2);
    }
  },
);
