import { afterEach, beforeAll, describe, expect, test } from "vitest";
import { useAbSystem } from "../support/ab.ts";
import { ALL, canRun } from "../support/capabilities.ts";
import { PROJECT, quote } from "../support/machine.ts";
import { prepareSsh, SshHost } from "../support/ssh-host.ts";

describe.runIf(canRun("loop"))("the Ansible role for upgrades, over ssh", () => {
  const system = useAbSystem();
  const { machine } = system;
  const at = (path) => `${machine.folder}/${path}`;
  const digest = (name) => system.images[name].digest;
  const ansible = `${PROJECT}/utils/ansible`;
  const UNTOUCHED = { default: "a", a: "v1" };
  const UPGRADED = { default: "b", a: "v1", b: "v2" };
  let hosts = {};

  /** Starts the hosts, which run v1 unless their `disk` is "current". */
  async function fleet(options) {
    hosts = Object.fromEntries(
      Object.entries(options).map(([name, own]) => [name, new SshHost(system, name, own)]),
    );
    await Promise.all(Object.values(hosts).map((host) => host.start(options[host.name].disk ?? "old")));
    return hosts;
  }

  /** Runs the shipped playbook, or with `play` one that has those keywords. */
  async function run({ variables = {}, flags = "", play, playbook = `${ansible}/upgrade.yml` } = {}) {
    const vars = {
      ansible_python_interpreter: "/usr/bin/python3",
      ansible_user: "root",
      ansible_pipelining: true,
      ansible_ssh_common_args: `-F ${at("ssh_config")}`,
      installer_upgrade_boot_seconds: 60,
    };
    const entries = Object.values(hosts).map((host) => [host.name, host.variables]);
    const own = [{ hosts: "fleet", gather_facts: false, roles: ["installer_upgrade"], ...play }];
    await machine.sh(
      "cat > inventory.json",
      JSON.stringify({ fleet: { vars, hosts: Object.fromEntries(entries) } }),
    );
    await machine.sh("cat > play.json", JSON.stringify(own));
    const { status, stdout: output } = await machine.exec(`
      ANSIBLE_HOME=${at("home")} ANSIBLE_SSH_CONTROL_PATH_DIR=${at("control")} ANSIBLE_ROLES_PATH=${quote(`${ansible}/roles`)} \
      ansible-playbook -i inventory.json ${play ? "play.json" : quote(playbook)} \
        -e ${quote(JSON.stringify(variables))} ${flags} >output 2>&1 </dev/null
      status=$?; cat output; exit $status`);
    expect(output).toContain("PLAY RECAP");
    expect(output).not.toContain("DEPRECATION");
    const printed = output.matchAll(/\[(\w+)\] => (\{\n[^[]*"installer_upgrade_report".*?\n\})/gs);
    const reports = Object.fromEntries(
      [...printed].map(([, name, json]) => [name, JSON.parse(json).installer_upgrade_report]),
    );
    const changed = [...output.matchAll(/^(\w+) +: ok=\d+ +changed=[1-9]/gm)].map(([, name]) => name);
    return { status, output, reports, changed };
  }

  async function expectUntouched(host) {
    expect(host.calls()).toEqual([]);
    expect(host.boots).toBe(1);
    expect(await host.menu()).toMatchObject(UNTOUCHED);
  }

  const said = (text) => expect.stringMatching(text);

  beforeAll(async () => {
    await prepareSsh(machine);
    await system.build("v1");
    await system.build("v2");
    await system.install("v1", { sizes: { boot: 32, root: 64, shared: 128 } });
    await system.save("old");
    await system.publish("v2");
    await system.run("upgrade");
    await system.note("good");
    await system.save("current");
  });

  afterEach(() => Promise.all(Object.values(hosts).map((host) => host.stop())));

  test.runIf(ALL)("a canary and then a batch are upgraded, and the run ends well", async () => {
    const { one, two, three } = await fleet({ one: {}, two: {}, three: { disk: "current" } });
    const { status, output, reports, changed } = await run({
      variables: { installer_upgrade_batches: [1, 2] },
    });
    expect(status, output).toBe(0);
    const upgraded = { status: "upgraded", before: digest("v1"), after: digest("v2"), rebooted: true };
    expect(reports).toMatchObject({
      one: upgraded,
      two: upgraded,
      three: { status: "current", after: digest("v2"), rebooted: false },
    });
    expect(changed).toEqual(["one", "two"]);
    expect(output.indexOf("came up healthy")).toBeLessThan(output.indexOf("[two]"));
    expect([one.boots, two.boots, three.boots]).toEqual([2, 2, 1]);
    for (const host of [one, two, three]) {
      expect(await host.menu()).toEqual(UPGRADED);
    }
  });

  test("a fallback in a batch keeps the next from starting, whatever the play ignores", async () => {
    const { one, two, three, four } = await fleet({
      one: {},
      two: { onReboot: SshHost.unhealthy },
      three: { disk: "current" },
      four: {},
    });
    const { status, output, reports, changed } = await run({
      play: { serial: 3, ignore_errors: true, ignore_unreachable: true },
    });
    expect(reports, output).toMatchObject({
      one: { status: "upgraded", after: digest("v2") },
      two: { status: "fallback", target: digest("v2"), after: digest("v1") },
      three: { status: "current", rebooted: false },
      four: { status: "blocked", blocked_by: ["two"] },
    });
    expect(status).toBe(2);
    expect(changed).toEqual(["one", "two"]);
    expect([one.boots, two.boots, three.boots]).toEqual([2, 3, 1]);
    await expectUntouched(four);
  });

  for (const [name, options, isRun] of [
    ["--check", { flags: "--check" }, true],
    ["the check_mode keyword", { play: { check_mode: true } }, ALL],
  ]) {
    test.runIf(isRun)(`${name} only reports`, async () => {
      const { one } = await fleet({ one: {} });
      const { status, output, reports } = await run(options);
      expect(status, output).toBe(0);
      expect(reports.one).toMatchObject({ status: "available", target: digest("v2"), rebooted: false });
      expect(one.calls().filter((call) => !call.startsWith("status"))).toEqual([
        "upgrade --check-only --json: 0",
      ]);
      expect(await one.menu()).toMatchObject(UNTOUCHED);
    });
  }

  describe.runIf(ALL)("at length", () => {
    test("a second run stops at the canary that fell back, until there is a newer image", async () => {
      const { one, two } = await fleet({ one: { onReboot: SshHost.unhealthy }, two: {} });
      for (const [flags, outcome] of [
        ["", "fallback"],
        ["", "rejected"],
        ["--check", "rejected"],
      ]) {
        const { status, output, reports } = await run({ flags });
        expect(reports.one, output).toMatchObject({ status: outcome, target: digest("v2") });
        expect(status).toBe(2);
      }
      await expectUntouched(two);

      // The old fallback is still in the status, for both of these.
      const back = await run({
        flags: "--limit one",
        variables: { installer_upgrade_image: `${system.registry.host}/os@${digest("v1")}` },
      });
      expect(back.reports.one, back.output).toMatchObject({ status: "current" });
      one.onReboot = SshHost.healthy;
      await system.build("v3");
      const forward = await run({
        flags: "--limit one",
        variables: { installer_upgrade_image: `${system.registry.host}/os:v3` },
      });
      expect(forward.reports.one, forward.output).toMatchObject({ status: "upgraded", after: digest("v3") });
    });

    test("a pinned image holds while the tag moves, and a held lock is waited for", async () => {
      await system.build("moved");
      const onReboot = async (host) => {
        await system.publish("moved");
        await SshHost.healthy(host);
      };
      const { two } = await fleet({ one: { onReboot }, two: { isBusy: true } });
      const { status, output } = await run({
        variables: { installer_upgrade_image: `${system.registry.host}/os@${digest("v2")}` },
      }).finally(() => system.publish("v2"));
      expect(status, output).toBe(0);
      expect(two.calls()).toEqual(expect.arrayContaining(["status --json: 8", said(/^upgrade .*: 8$/)]));
      expect(await two.menu()).toEqual(UPGRADED);
    });

    test("the packaged playbook stages without a reboot, and a later run boots that", async () => {
      const { one } = await fleet({ one: {} });
      await machine.sh(`
        ${quote(PROJECT)}/utils/package.sh --no-build built
        mkdir unpacked; tar -xf built/*.tar.gz -C unpacked --strip-components=1 --wildcards '*/share/installer'
        dpkg -x built/*.deb deb; diff -r ${quote(ansible)} deb/usr/share/installer/ansible`);
      const playbook = at("unpacked/share/installer/ansible/upgrade.yml");
      const staged = await run({ playbook, flags: "-e installer_upgrade_reboot=false" });
      expect(staged, staged.output).toMatchObject({
        status: 0,
        changed: ["one"],
        reports: { one: { status: "staged", target: digest("v2"), rebooted: false } },
      });
      expect(one.boots).toBe(1);
      expect((await run({ playbook })).reports.one).toMatchObject({
        status: "upgraded",
        after: digest("v2"),
      });
    });

    test("each way to fail holds the next batch back, under the free strategy and a rescue too", async () => {
      const { absent, last } = await fleet({
        gone: { onReboot: async () => {} },
        stuck: { onReboot: (host) => host.boot() },
        other: {
          async onReboot(host) {
            await host.note("good");
            await host.run("rollback");
            await host.boot();
          },
        },
        trying: { disk: "current", statusFilter: ".trial = true" },
        leaving: { disk: "current", statusFilter: '.default = "vos-a"' },
        absent: {},
        last: {},
      });
      await absent.stop();
      const tasks = [{ block: [{ import_role: { name: "installer_upgrade" } }], rescue: [{ debug: {} }] }];
      const { output, reports } = await run({
        variables: { installer_upgrade_boot_seconds: 12 },
        play: { serial: 6, strategy: "free", ignore_unreachable: true, roles: [], tasks },
      });
      expect(reports.last, output).toMatchObject({
        status: "blocked",
        blocked_by: ["absent", "gone", "leaving", "other", "stuck", "trying"],
      });
      expect(reports, output).toMatchObject({
        gone: { status: "failed", message: said(/Timed out waiting for last boot time/) },
        stuck: { status: "failed", message: said(/Timed out waiting for post-reboot test/) },
        other: { status: "failed", message: said(/another system/), after: digest("v1") },
        leaving: { status: "failed", message: said(/but a switch to .* waits/), rebooted: false },
        trying: { status: "failed", message: said(/still in a trial boot/), rebooted: false },
      });
      await expectUntouched(last);
    });

    test("so does a host that failed before the role", async () => {
      const { three } = await fleet({ one: {}, two: { disk: "current" }, three: {} });
      const { output, reports } = await run({
        play: { serial: 2, pre_tasks: [{ fail: {}, when: "inventory_hostname == 'one'" }] },
      });
      expect(reports.two, output).toMatchObject({ status: "blocked", blocked_by: ["one"] });
      await expectUntouched(three);
    });

    test("a look for an update that fails is reported with its reason", async () => {
      await fleet({ one: {} });
      const { reports, output } = await run({
        flags: "--check -e installer_upgrade_image=/missing.squashfs",
      });
      expect(reports.one, output).toMatchObject({ status: "failed", message: said(/missing\.squashfs/) });
    });

    for (const [name, variables, message] of [
      ["an upgrade that fails", { installer_upgrade_image: "/missing.squashfs" }, /^Upgrade: .*missing/s],
      ["a flag that takes the reboot away", { installer_upgrade_arguments: ["--reboot"] }, /flags: --reboot/],
    ]) {
      test(`${name} ends the run at the canary`, async () => {
        const { one, two } = await fleet({ one: {}, two: {} });
        const { status, output, reports } = await run({ variables });
        expect(reports.one, output).toMatchObject({ status: "failed", message: said(message) });
        expect([status, one.boots]).toEqual([2, 1]);
        await expectUntouched(two);
      });
    }
  });
});
