import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import { on, useLocalMachine } from "../support/fixtures.ts";
import { PROJECT } from "../support/machine.ts";

/** A setup operation that makes a partition by its own means, and kills the run once if the file `kill` exists. */
const plugin = (members) => `
  import { existsSync, rmSync } from "node:fs";
  export default ({ defineSetupOperation, builtInSetupOperation }) =>
    defineSetupOperation({
      name: "cache-partition",
      description: "Adds a partition for a cache.",
      parameters: { type: "object", properties: { from: { type: "number" }, to: { type: "number" } } },
      plan: ({ from, to }, context) =>
        builtInSetupOperation("mkpart").plan({ name: "cache", filesystem: "ext4", start: from, end: to }, context),
      async apply({ from, to }, context) {
        const partitioner = await context.partitioner();
        const table = await partitioner.table();
        const number = await partitioner.add(table, { start: from * 2 ** 20, end: to * 2 ** 20 });
        if (table.type === "gpt") {
          await context.markUnfinished(partitioner, number);
          await partitioner.setName(number, "cache");
        }
        if (existsSync("kill")) {
          rmSync("kill");
          process.kill(process.pid, "SIGKILL");
        }
        await context.host.run(["mkfs.ext4", "-qF", "-L", "cache", (await partitioner.device(number)).path]);
      },
      ${members}
    });`;

const MAKES =
  'effects: ({ from, to }) => ({ makes: [{ kind: "partition", name: "cache", start: from, end: to }] })';
const RECOGNISES =
  "isLeftover: ({ from }, found) => found.kind === 'partition' && found.start === from * 2 ** 20";

describe.runIf(canRun("loop"))("a plugin's setup operation after a kill", () => {
  const machine = useLocalMachine();
  const flags = "--plugin cache.mjs";

  /** A disk whose first partition holds somebody's data. */
  async function diskWithData(label, members) {
    await machine.sh("cat > cache.mjs", plugin(members));
    const disk = await machine.disk("256M");
    await machine.sh(`
      echo 'start=1MiB, size=32MiB' | sfdisk --quiet --no-reread --no-tell-kernel --label ${label} ${disk}
      partx --update ${disk}
      mkfs.ext4 -q -L theirs ${disk}p1`);
    return disk;
  }

  async function runUntilKilled(recipe) {
    await machine.sh("touch kill");
    expect((await machine.run(recipe, { flags, before: "exec" })).status).toBe(null);
  }

  /** Runs a recipe with a stand-in for `tool` that kills the installer. */
  async function runKilledIn(tool, recipe) {
    await machine.sh(
      `mkdir -p ${tool}.d; install -m755 /dev/stdin ${tool}.d/${tool} <<< $'#!/bin/sh\\nkill -KILL $PPID'`,
    );
    expect((await machine.run(recipe, { flags, before: `PATH=$PWD/${tool}.d:$PATH exec` })).status).toBe(
      null,
    );
  }

  const extentsOf = async (disk) => (await machine.partitions(disk)).map(({ start, end }) => [start, end]);

  test.for([
    ["gpt", "effects", MAKES],
    ["dos", "effects", MAKES],
    ["gpt", "isLeftover", RECOGNISES],
  ])("on %s, is recovered through its %s", async ([label, , members]) => {
    const disk = await diskWithData(label, members);
    const dataBefore = await machine.sh(`sha256sum < ${disk}p1`);
    const recipe = { setup: on(disk, ["mkpart", "first", "ext4", 33, 64], ["cache-partition", 64, 128]) };
    const wanted = [
      [1, 33],
      [33, 64],
      [64, 128],
    ];
    await runUntilKilled(recipe);
    expect(await extentsOf(disk)).toEqual(wanted);

    const { stderr } = await machine.install(recipe, { flags });
    expect(stderr).toContain(`(cache-partition): removing ${disk}p3, which an unfinished run made`);
    expect(await extentsOf(disk)).toEqual(wanted);
    expect((await machine.probe(`${disk}p3`)).LABEL).toBe("cache");
    expect(await machine.sh(`sha256sum < ${disk}p1`)).toBe(dataBefore);

    // The finished partition is data now, and a third run must not take it.
    expect((await machine.expectExit(3, recipe, { flags })).stderr).not.toContain("removing");
  });

  test("is recognised after a later built-in step has renamed and grown its partition", async () => {
    const disk = await diskWithData("gpt", MAKES);
    const steps = on(disk, ["cache-partition", 64, 96], ["namepart", 2, "warm"], ["resizepart", 2, 128]);

    const recipe = { setup: [...steps, ...on(disk, ["mkpart", "swap", "linux-swap", 128, 160])] };
    await runKilledIn("mkswap", recipe);

    const { stderr } = await machine.install(recipe, { flags });
    expect(stderr).toContain(`(cache-partition): removing ${disk}p2`);
    expect((await machine.partitions(disk))[1]).toMatchObject({ start: 64, end: 128, name: "warm" });
  });

  test.for(["gpt", "dos"])("is recovered on %s as docs/extending.md writes it", async (label) => {
    const disk = await diskWithData(label, "");
    const manual = readFileSync(join(PROJECT, "docs/extending.md"), "utf8");
    await machine.sh("cat > cache.mjs", /^\/\/ cache\.mjs.*?(?=^```)/ms.exec(manual)[0]);
    await machine.sh(
      `truncate --size=512M "$(losetup -nO BACK-FILE ${disk})"; losetup --set-capacity ${disk}`,
    );
    const recipe = { setup: on(disk, ["cache", 64]) };
    await runKilledIn("tune2fs", recipe);

    expect((await machine.install(recipe, { flags })).stderr).toContain(`(cache): removing ${disk}p2`);
    expect(await extentsOf(disk)).toEqual([
      [1, 33],
      [64, 320],
    ]);
    expect(await machine.sh(`dumpe2fs -h ${disk}p2`)).toMatch(/^Reserved block count: +0$/m);
  });

  test("that declares nothing has nothing removed for it", async () => {
    const disk = await diskWithData("gpt", "");
    const recipe = { setup: on(disk, ["cache-partition", 64, 128]) };
    await runUntilKilled(recipe);
    expect((await machine.expectExit(3, recipe, { flags })).stderr).toContain("overlap");
    expect(await extentsOf(disk)).toEqual([
      [1, 33],
      [64, 128],
    ]);
  });

  test("cannot claim a partition that has no mark", async () => {
    const disk = await diskWithData("gpt", "isLeftover: () => true");
    await machine.install({ setup: on(disk, ["cache-partition", 64, 128]) }, { flags });
    expect((await machine.probe(`${disk}p1`)).LABEL).toBe("theirs");
  });

  test.for([
    ["effects: () => ({ make: [] })", 'unknown list "make"'],
    ['effects: () => ({ makes: [{ kind: "partition", start: 64, end: 128 }] })', 'item 1 of "makes"'],
    ['effects: () => ({ removes: [{ kind: "partition", number: "1" }] })', 'item 1 of "removes"'],
  ])("with malformed effects is refused before the first write: %s", async ([members, cause]) => {
    const disk = await diskWithData("gpt", members);
    const { stderr } = await machine.expectExit(
      3,
      { setup: on(disk, ["cache-partition", 64, 128]) },
      { flags },
    );
    expect(stderr).toMatch(new RegExp(`"effects" failed: .*${cause}`));
    expect(await extentsOf(disk)).toEqual([[1, 33]]);
  });
});
