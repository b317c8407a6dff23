import { randomUUID } from "node:crypto";
import { beforeAll, describe, expect, test } from "vitest";
import { ALL, canRun } from "../support/capabilities.ts";
import {
  BOOT_CHAIN,
  inChroot,
  inspect,
  makeTinyRoot,
  recipeFor,
  squashfs,
  useLocalMachine,
} from "../support/fixtures.ts";
import { PROJECT, quote } from "../support/machine.ts";

describe.runIf(canRun("loop"))("the Ansible role", () => {
  const machine = useLocalMachine();
  const at = (path) => `${machine.folder}/${path}`;
  const shipped = "unpacked/share/installer";
  // Every secret has the mark, which no quoting changes. It reaches the machine only on stdin.
  const mark = randomUUID();
  const password = `it's "$HOME" \\ é ${mark}`;
  const literal = `literal-${mark}`;
  const template = recipeFor([["/", "ext4", 32]], squashfs("{{ source | default('out/debian.squashfs') }}"), [
    inChroot("hostname", "{{ host_name }}"),
    inChroot("adduser", "admin", "Admin", [], literal),
    inChroot("shell", "{{ last_step | default('echo') }}"),
  ]);
  const ansible = `env ANSIBLE_HOME=${at("home")} ANSIBLE_REMOTE_TEMP=${at("home/remote")} \
    ANSIBLE_LOG_PATH=ansible.log ANSIBLE_ROLES_PATH=${shipped}/ansible/roles ansible-playbook`;

  /** Writes an inventory of the hosts one and two, and a play that saves the facts of all. */
  async function prepare({ hosts = {}, play = {} } = {}) {
    const vars = {
      ansible_connection: "local",
      ansible_python_interpreter: "/usr/bin/python3",
      installer_tarball: at("installer.tar.gz"),
      installer_recipe: at("recipe.json.j2"),
      installer_directory: at("{{ inventory_hostname }}"),
      installer_temporary_directory: at("private"),
      installer_throttle: 1,
      installer_secrets: { UNNAMED: `unnamed-${mark}` },
    };
    const fleet = { vars, hosts: { ...hosts } };
    for (const name of ["one", "two"]) {
      fleet.hosts[name] = { host_name: name, ...hosts[name] };
    }
    const save = {
      copy: { content: "{{ installer_report | to_json }}", dest: at("reports/{{ inventory_hostname }}") },
      check_mode: false,
    };
    const tasks = [{ block: [{ import_role: { name: "installer" } }], always: [save] }];
    await machine.sh("cat > inventory.json", JSON.stringify({ fleet }));
    await machine.sh(
      "cat > play.json",
      JSON.stringify([{ hosts: "fleet", gather_facts: false, tasks, ...play }]),
    );
  }

  async function expectNothingLeft() {
    expect(await machine.sh("find private home -mindepth 1 ! -type d -o -name 'installer-*'")).toBe("");
    await expect
      .poll(() => machine.sh(`pgrep -fa "$PWD/[p]rivate" || true`), { timeout: 10_000, interval: 250 })
      .toBe("");
  }

  /** Runs a playbook at its loudest, and checks that it shows no secret and leaves nothing behind. */
  async function run(command = `${ansible} -i inventory.json play.json`, input = "") {
    const before = await machine.heldResources();
    await machine.sh("rm -f ansible.log reports/*");
    const { status, stdout, stderr } = await machine.exec(
      `${command} -vvvv --diff >output 2>&1 </dev/null`,
      input,
    );
    const output = stdout + stderr + (await machine.sh("cat output"));
    for (const text of [output, await machine.sh("cat ansible.log")]) {
      expect(text).toContain("PLAY RECAP");
      expect(text.split("\n").filter((line) => line.includes(mark))).toEqual([]);
    }
    await expectNothingLeft();
    expect((await machine.heldResources()).filter((line) => !before.includes(line))).toEqual([]);
    const reports = {};
    for (const name of (await machine.sh("ls reports")).split("\n").filter(Boolean)) {
      reports[name] = JSON.parse(await machine.sh(`cat reports/${name}`));
    }
    return { status, output, reports };
  }

  /** Gives both hosts a disk with data, and returns a check that neither has changed. */
  async function usedDisks() {
    const digests = () => machine.sh("cksum {one,two}/disk.img");
    await machine.sh(`
      for disk in {one,two}/disk.img; do rm -f $disk; truncate --size=34M $disk; mkfs.ext4 -q -L old $disk; done`);
    const before = await digests();
    return async () => expect(await digests()).toBe(before);
  }

  const problem = (text) => [expect.objectContaining({ message: expect.stringMatching(text) })];

  beforeAll(async () => {
    // This chpasswd also records the arguments of every process, at a moment when the secret is in use.
    await makeTinyRoot(
      machine,
      `${BOOT_CHAIN}; echo sudo:x:27: > etc/group
      for tool in useradd chpasswd grub-install grub-mkconfig; do echo '#!/bin/sh' > bin/$tool; chmod +x bin/$tool; done
      echo 'cat > /etc/password; cat /proc/[0-9]*/cmdline > /etc/arguments 2>/dev/null; exit 0' >> bin/chpasswd`,
    );
    await machine.sh(`
      mkdir -p {one,two}/out private reports unpacked
      for host in one two; do ln tiny.squashfs $host/out/debian.squashfs; done
      ${quote(PROJECT)}/utils/package.sh --no-build built
      mv built/*.tar.gz installer.tar.gz
      tar -xf installer.tar.gz -C unpacked --strip-components=1 --wildcards '*/share/installer'`);
    await machine.sh("cat > recipe.json.j2", JSON.stringify(template));
  });

  test("the packaged playbook and inventory install recipes/fleet.json on both hosts", async () => {
    const variables = {
      installer_tarball: at("installer.tar.gz"),
      installer_directory: at("{{ inventory_hostname }}"),
      installer_temporary_directory: at("private"),
    };
    const { status, output } = await run(
      `read -r USER_PASSWORD; export USER_PASSWORD
      ${ansible} -i ${shipped}/ansible/inventory.example.yml ${shipped}/ansible/install.yml -e ${quote(JSON.stringify(variables))}`,
      `${password}\n`,
    );
    expect(status, output.slice(-4000)).toBe(0);
    for (const host of ["one", "two"]) {
      expect(output).toMatch(new RegExp(`^${host} +: ok=\\d+ +changed=1 `, "m"));
      const read = await inspect(
        machine,
        { a: 1 },
        "cat a/etc/{password,arguments}",
        `${host}/out/fleet.img`,
      );
      const [given, ...processes] = read.split("\n");
      expect(given).toBe(`admin:${password}`);
      expect(processes.join()).toContain("run.mjs\0install");
      expect(processes.join().includes(mark)).toBe(false);
    }
  });

  test.runIf(ALL)(
    "a template gives each host its values, and a step that fails is reported for its host",
    async () => {
      await prepare({ hosts: { one: { last_step: "echo $UNNAMED; exit 1" } } });
      const { status, reports } = await run();
      expect(reports).toMatchObject({
        one: { status: "failed", disks_touched: true, problems: problem(/\[secret\]/) },
        two: { status: "installed", disks_touched: true, problems: [] },
      });
      expect(status).toBe(2);
      expect(await inspect(machine, { a: 1 }, "cat a/etc/{hostname,password}", "two/disk.img")).toBe(
        `two\nadmin:${literal}`,
      );
    },
  );

  test("one doomed plan leaves both disks untouched", async () => {
    const expectUntouched = await usedDisks();
    await prepare({ hosts: { two: { source: "missing.squashfs" } } });
    const { status, reports } = await run();
    expect(reports).toMatchObject({
      one: { status: "blocked", disks_touched: false, blocked_by: ["two"], destroys: [{ label: "old" }] },
      two: { status: "refused", disks_touched: false, problems: problem(/missing\.squashfs/) },
    });
    expect(status).toBe(2);
    await expectUntouched();
  });

  test.runIf(ALL)("so do an unreachable host and a broken template, whatever the play ignores", async () => {
    const expectUntouched = await usedDisks();
    await prepare({
      hosts: {
        two: { host_name: undefined },
        // An ssh that fails as the real one does, without a connection.
        lost: { ansible_connection: "ssh", ansible_ssh_executable: at("ssh") },
      },
      play: { ignore_errors: true, ignore_unreachable: true, any_errors_fatal: true },
    });
    await machine.sh("printf '#!/bin/sh\\nexit 255\\n' > ssh; chmod +x ssh");
    expect((await run()).reports).toMatchObject({
      one: { status: "blocked", blocked_by: ["lost", "two"] },
      two: { status: "failed", disks_touched: false, problems: problem(/'host_name' is undefined/) },
    });
    await expectUntouched();
  });

  for (const [name, flag, play, isRun] of [
    ["--check", "--check", {}, true],
    ["the check_mode keyword", "", { check_mode: true }, ALL],
  ]) {
    test.runIf(isRun)(`${name} only plans`, async () => {
      const expectUntouched = await usedDisks();
      await prepare({ play });
      const { status, reports } = await run(`${ansible} -i inventory.json play.json ${flag}`);
      const planned = { status: "planned", disks_touched: false, destroys: [{ label: "old" }] };
      expect(reports).toMatchObject({ one: planned, two: planned });
      expect(status).toBe(0);
      await expectUntouched();
    });
  }

  test("serial is refused before anything is copied", async () => {
    await prepare({ play: { serial: 1 } });
    const { status, output, reports } = await run();
    expect(reports).toMatchObject({ one: { status: "failed", problems: problem(/use installer_throttle/) } });
    expect(status).toBe(2);
    expect(output).not.toContain("Make the private folder");
  });

  test("so is the free strategy", async () => {
    await prepare({ play: { strategy: "free" } });
    const { status, stdout } = await machine.exec(`${ansible} -i inventory.json play.json 2>&1 </dev/null`);
    expect(stdout).toContain("not supported in the free strategy");
    expect(status).not.toBe(0);
    expect(stdout).not.toContain("Make the private folder");
  });

  test.runIf(ALL)("secrets that are wrong are refused, and not shown", async () => {
    await prepare({
      hosts: {
        one: { installer_secrets: { GOOD: literal, PIN: 83 } },
        two: { installer_secrets: "{{ vault }}", vault: { GOOD: literal, BAD: "{{ forgotten }}" } },
      },
    });
    expect((await run()).reports).toMatchObject({
      one: { status: "refused", problems: problem(/PIN is not text/) },
      two: { status: "failed", problems: problem(/^Plan: /) },
    });
  });

  test("a host removes the private folder by itself when Ansible is killed", async () => {
    await prepare();
    const mode = await machine.sh(`
      setsid ${ansible} -i inventory.json play.json --check -l one -e installer_expiry_seconds=3 >output 2>&1 </dev/null &
      until grep -q 'Copy the installer' output; do kill -0 $!; sleep 0.05; done
      kill -KILL -- -$!
      stat --format=%a private/*`);
    expect(mode).toBe("700");
    await expect.poll(() => machine.sh("ls private"), { timeout: 30_000, interval: 250 }).toBe("");
  });
});
