import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { folderWith, installer } from "../support/cli.ts";
import { readEvents } from "../support/events.ts";

test.for([
  [["--log", "flag.log"], { INSTALLER_LOG: "variable.log" }, "flag.log"],
  [[], { INSTALLER_LOG: "variable.log" }, "variable.log"],
  [[], {}, "config.log"],
])("a flag goes before a variable, and that before the config file: %j %j", ([flags, env, written]) => {
  const cwd = folderWith({ "config.json": '\ufeff{ // a comment\n "log": "config.log", }' });
  installer([...flags, "-"], {
    cwd,
    input: "{",
    env: { INSTALLER_CONFIG: join(cwd, "config.json"), ...env },
  });
  expect(readdirSync(cwd).filter((name) => name.endsWith(".log"))).toEqual([written]);
});

test("the config file's paths start at its own folder", () => {
  const folder = folderWith({ "config.json": '{ "plugin": ["absent.mjs"] }' });
  expect(installer(["validate", "--config", join(folder, "config.json"), "-"]).stderr).toContain(
    `${folder}/absent.mjs`,
  );
});

test.for([
  [["--config", "typo.json"], {}, 3, 'typo.json:2: unknown key "keepMonted"'],
  [["--config", "value.json"], {}, 3, "value.json:1: verbose: expected 0, 1 or 2, got 7"],
  [["--config", "absent.json"], {}, 4, "cannot read the config file"],
  [[], { INSTALLER_KEEP_MOUNTED: "maybe" }, 3, 'INSTALLER_KEEP_MOUNTED: expected true or false, got "maybe"'],
  [["--log", "absent/log"], {}, 2, "--log: cannot write absent/log"],
  [["--log", ""], {}, 2, "--log needs a value"],
  [["--dryrun"], {}, 2, "unknown flag --dryrun"],
  [["--log", "typo.json"], {}, 2, "cannot write typo.json: it holds something else"],
])("a bad setting is refused, and the end event says so: %j %j", ([flags, env, exitCode, message]) => {
  const cwd = folderWith({ "typo.json": '{\n"keepMonted": true }', "value.json": '{ "verbose": 7 }' });
  const { status, stdout } = installer(["--events", "1", ...flags, "-"], { cwd, env });
  expect(status).toBe(exitCode);
  expect(readEvents(stdout).end).toMatchObject({
    exitCode,
    disksTouched: false,
    error: { message: expect.stringContaining(message) },
  });
});

test("no descriptor that Node opened for itself is taken for the caller's", () => {
  for (let fd = 3; fd <= 20; fd++) {
    expect(installer(["--events", String(fd), "-"]).stderr).toContain(
      `descriptor ${fd} is not open for writing`,
    );
  }
});

test("--events replaces no file but an earlier stream", () => {
  const cwd = folderWith({ "recipe.json": "{}", events: '{"type":"start"}\n' });
  expect(installer(["--events", "recipe.json"], { cwd }).status).toBe(2);
  expect(installer(["--events", "recipe.json", "-"], { cwd }).status).toBe(2);
  expect(readFileSync(join(cwd, "recipe.json"), "utf8")).toBe("{}");
  installer(["--events", "events", "recipe.json"], { cwd });
  expect(readEvents(readFileSync(join(cwd, "events"), "utf8")).end.exitCode).toBe(3);
});
