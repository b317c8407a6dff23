import { beforeAll, describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import {
  inChroot,
  inspect,
  makeTinyRoot,
  onHost,
  recipeFor,
  squashfs,
  useLocalMachine,
} from "../support/fixtures.ts";
import { PROJECT, quote } from "../support/machine.ts";

const KEY = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIOMqqnkVzrm0SdG6UOoqKLsabgH5C9okWi0dh2l9GKJl ada's $laptop";

describe.runIf(canRun("loop"))("extending", () => {
  const machine = useLocalMachine();
  const flags = `--plugin ${quote(PROJECT)}/docs/examples/ssh-keys.mjs`;
  const recipe = (...steps) => recipeFor([["/"]], squashfs(), steps);
  const expectNoImage = () => machine.sh("test ! -e disk.img");

  beforeAll(() =>
    makeTinyRoot(machine, "mkdir home/ada; echo 'ada:x:1200:1300::/home/ada:/bin/sh' > etc/passwd"),
  );

  test("examples/ssh-keys.mjs validates, plans, runs and shows like a built-in operation", async () => {
    expect(
      (await machine.expectExit(3, recipe(inChroot("ssh-keys", "ada", "nonsense")), { flags })).stderr,
    ).toContain("(ssh-keys), parameter keys, item 1: expected a public key");
    expect(
      (await machine.expectExit(3, recipe(inChroot("ssh-keys", "bob", KEY)), { flags })).stderr,
    ).toContain("the system has no user bob");
    await expectNoImage();
    const { stderr } = await machine.install(
      recipe(inChroot("ssh-keys", "ada", KEY), inChroot("ssh-keys", "ada", KEY)),
      { flags },
    );
    expect(stderr).toContain("Post-installation [2/2]: ssh-keys\n");
    expect(await inspect(machine, { a: 1 }, "cd a/home/ada/.ssh; stat -c '%a %u:%g' . *; cat *")).toBe(
      `700 1200:1300\n600 1200:1300\n${KEY}`,
    );
  });

  test("a setup operation needs no import, sees the model, and names its tools", async () => {
    await machine.sh(
      "cat > stamp.mjs",
      `export const stamp = {
        phase: "setup", name: "stamp", description: "Relabels.",
        parameters: { type: "object", properties: { tool: { type: "string" }, label: { type: "string" } } },
        tools: ({ tool }) => [tool],
        plan(_, { disk }) { if (disk().table.partitions.length === 0) throw new Error("there is no partition"); },
        async apply({ tool, label }, { host, partitioner }) {
          await host.run([tool, (await (await partitioner()).device(1)).path, label]);
        },
      };`,
    );
    const withStep = (position, tool) => {
      const given = recipe();
      given.setup.splice(position, 0, { disk: "@main", operation: "stamp", params: [tool, "stamped"] });
      return given;
    };
    const options = { flags: "-v --plugin stamp.mjs" };
    expect((await machine.expectExit(1, withStep(1, "e2label"), options)).stderr).toContain(
      "step 2 (stamp): there is no partition",
    );
    expect((await machine.expectExit(8, withStep(2, "no-such-tool"), options)).stderr).toContain(
      "not installed: no-such-tool",
    );
    await expectNoImage();
    expect((await machine.install(withStep(2, "e2label"), options)).stderr).toMatch(
      /Setup \[3\/3\]: stamp\n.*e2label \S+ stamped/s,
    );
    expect(await inspect(machine, { a: 1 }, "e2label $disk'p1'")).toBe("stamped");
  });

  test("a plugin's error shows no secret, and a plan that hangs can be cancelled", async () => {
    await machine.sh(
      "cat > faulty.mjs",
      `export default { phase: "postInstallation", name: "faulty", description: "Fails.",
        parameters: { type: "object", properties: { key: { type: "string", writeOnly: true } } },
        plan: ({ key }) => key || new Promise(() => process.kill(process.pid)),
        apply({ key }) { throw new Error("rejected " + key.reveal()); } };`,
    );
    const options = { flags: "-vv --plugin faulty.mjs" };
    const { stderr } = await machine.expectExit(1, recipe(inChroot("faulty", "hunter2")), options);
    expect(stderr).toContain("(faulty): rejected [secret]");
    expect(stderr).not.toContain("hunter2");
    await machine.expectExit(7, recipe(inChroot("faulty")), options);
  });

  test("the library validates, plans and installs, with events, an operation and a cancellation", async () => {
    const script = `
      import { existsSync } from "node:fs";
      import { definePostOperation, install, InstallFailure, plan, validate } from ${JSON.stringify(`${PROJECT}/dist/library.js`)};
      const operations = [definePostOperation({
        name: "motd", description: "Greets.",
        parameters: { type: "object", properties: { text: { type: "string" } }, additionalProperties: false },
        apply: ({ text }, { target }) => target.files.write("/etc/motd", text),
      })];
      const recipe = ${JSON.stringify(recipe(inChroot("motd", "hello")))};
      const seen = {};
      try { validate(recipe); } catch (error) { seen.invalid = [error.category, error.problems.length]; }
      const report = await plan(recipe, { operations });
      seen.plan = [report.ok, report.after.disks[0].partitions.length, existsSync("disk.img")];
      const controller = new AbortController();
      await install(${JSON.stringify(recipe(onHost("shell", "sleep 600")))}, {
        signal: controller.signal,
        onEvent: ({ name }) => name === "shell" && setImmediate(() => controller.abort()),
      }).catch((error) => { seen.cancelled = [error instanceof InstallFailure, error.category, error.disksTouched]; });
      await install(JSON.stringify(recipe), { operations, onEvent(event) { seen.last = event; if (event.name === "label") throw new Error("a bug"); } });
      console.log(JSON.stringify(seen));`;
    const before = await machine.heldResources();
    expect(JSON.parse(await machine.sh("cat > program.mjs; node program.mjs", script))).toEqual({
      invalid: ["recipe", 1],
      plan: [true, 1, false],
      cancelled: [true, "timeout", true],
      last: { type: "progress", percent: 100, secondsLeft: 0 },
    });
    expect(await machine.heldResources()).toEqual(before);
    expect(await inspect(machine, { a: 1 }, "cat a/etc/motd")).toBe("hello");
  });
});
