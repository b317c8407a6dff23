import { describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import { useLocalMachine } from "../support/fixtures.ts";
import { PROJECT, quote } from "../support/machine.ts";

describe.runIf(canRun("boot"))("utils/demo.sh", () => {
  const machine = useLocalMachine();

  test("installs recipes/demo.json, and each root boots with itself as /", async () => {
    await machine.sh(`cp -r ${quote(PROJECT)}/{dist,recipes,utils,package.json} .`);
    const lines = (await machine.sh("utils/demo.sh --no-build")).split("\n");
    expect(lines.slice(1)).toEqual([
      expect.stringMatching(/^Root A reached "demo login:".*Debian.* with root-a as \/$/),
      expect.stringMatching(/^Root B reached "demo login:".*Debian.* with root-b as \/$/),
    ]);
  });
});
