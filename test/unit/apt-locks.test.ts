import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { folderWith } from "../support/cli.ts";
import { PROJECT } from "../support/machine.ts";

const hasTools = spawnSync("sh", ["-c", "command -v apt-get && command -v python3"]).status === 0;

/** A folder in which apt has its own configuration, locks and dpkg status, and no source of packages. */
function aptFolder() {
  const folder = folderWith();
  for (const name of ["lists/partial", "archives/partial", "dpkg", "apt.conf.d", "preferences.d"]) {
    mkdirSync(join(folder, name), { recursive: true });
  }
  const settings = ["Etc", "State", "Cache", "Log"].map((name) => `Dir::${name} "${folder}";`);
  settings.push(`Dir::State::status "${folder}/dpkg/status";`, 'Dir::Bin::dpkg "/bin/true";');
  writeFileSync(join(folder, "apt.conf"), settings.join("\n"));
  writeFileSync(join(folder, "sources.list"), "");
  writeFileSync(join(folder, "dpkg/status"), "");
  return folder;
}

/** Takes a lock with fcntl, as apt does and flock(1) cannot. Returns the function that releases it. */
async function holdLock(path) {
  const script =
    "import fcntl, sys; f = open(sys.argv[1], 'w'); fcntl.lockf(f, fcntl.LOCK_EX); print(); input()";
  const holder = spawn("python3", ["-uc", script, path]);
  const release = () => holder.kill();
  onTestFinished(release);
  await once(holder.stdout, "data");
  return release;
}

/** Runs a command with the functions of utils/common.sh, and calls `onWaiting` once it says that it waits. */
async function runSetUp(folder, command, { limitSeconds = 30, onWaiting = () => {} } = {}) {
  const child = spawn("bash", ["--norc", "-euc", `source utils/common.sh; ${command}`], {
    cwd: PROJECT,
    env: { ...process.env, APT_CONFIG: join(folder, "apt.conf"), INSTALLER_APT_LOCK_SECONDS: limitSeconds },
  });
  let stderr = "";
  child.stderr.on("data", (text) => {
    stderr += text;
    if (stderr.includes("Waiting for")) {
      onWaiting();
    }
  });
  const [status] = await once(child, "close");
  return { status, stderr };
}

describe.runIf(hasTools)("the set-up scripts", () => {
  test.for([
    ["lists/lock", "update_package_lists"],
    ["archives/lock", "apt_get install -qq"],
    ["dpkg/lock", "apt_get install -qq"],
    ["dpkg/lock-frontend", "apt_get install -qq"],
  ])("wait for apt's %s", async ([lock, command]) => {
    const folder = aptFolder();
    const release = await holdLock(join(folder, lock));
    const { status, stderr } = await runSetUp(folder, command, { onWaiting: release });
    expect(status, stderr).toBe(0);
    expect(stderr).toContain(`Waiting for ${folder}/${lock}`);
    expect(stderr).not.toMatch(/^E: |could not be updated/m);
  });

  test("give up on a lock that stays, and name its holder", async () => {
    const folder = aptFolder();
    await holdLock(join(folder, "lists/lock"));
    expect(await runSetUp(folder, "update_package_lists", { limitSeconds: 1 })).toEqual({
      status: 1,
      stderr: expect.stringMatching(/gave up after 1 s .*lists\/lock. It is held by process \d+/),
    });
  });

  test("pass any other failure of apt on at once", async () => {
    expect(await runSetUp(aptFolder(), "apt_get install -qq no-such-package")).toEqual({
      status: 100,
      stderr: expect.stringMatching(/^E: Unable to locate package no-such-package$/m),
    });
  });
});
