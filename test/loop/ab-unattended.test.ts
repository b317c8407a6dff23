import { randomBytes } from "node:crypto";
import { beforeAll, beforeEach, describe, expect, test } from "vitest";
import { useAbSystem } from "../support/ab.ts";
import { canRun } from "../support/capabilities.ts";
import { file } from "../support/images.ts";
import { cut, faultyProxy } from "../support/network.ts";
import { cosignFunction } from "../support/signing.ts";

const UNTOUCHED = { default: "a", a: "v1", b: "v1" };
const rollout = (hours) => ({ "dev.installer.rollout.hours": hours });
const hoursAgo = (hours) => new Date(Date.now() - hours * 3_600_000).toISOString();

describe.runIf(canRun("loop"))("upgrades that nobody watches", () => {
  const system = useAbSystem();
  const { machine, images } = system;

  beforeAll(async () => {
    await system.build("v1", [], { created: "2020-01-01T00:00:00Z" });
    await system.build("v2");
    await system.install("v1", { sizes: { root: 48, shared: 96, boot: 48 } });
    await system.look(`etc a; echo ${"5".repeat(32)} > a/etc/machine-id`);
    await system.save();
  });
  beforeEach(() => Promise.all([system.restore(), system.publish("v2")]));

  test("--auto does what the mode says, and waits for a healthy boot before the next image", async () => {
    expect((await system.run("upgrade --auto")).stdout).toContain("are off");
    expect(await system.status()).toMatchObject({ auto: { mode: "off" }, lastCheck: null, waiting: null });

    await system.configure("a", { auto: { mode: "download" } });
    await system.run("upgrade --auto");
    expect(await system.menu()).toEqual(UNTOUCHED);
    expect((await system.status()).waiting).toMatchObject({ for: "upgrade", digest: images.v2.digest });

    await system.configure("a", { auto: { mode: "stage" } });
    await system.run("upgrade --auto");
    expect(await system.status()).toMatchObject({
      waiting: { for: "reboot" },
      lastCheck: { result: expect.stringMatching(/^Put/) },
    });
    await system.build("v3");
    await system.publish("v3");
    expect((await system.run("upgrade --auto")).stdout).toContain("not yet had a healthy boot");
    expect(await system.menu()).toEqual({ default: "b", a: "v1", b: "v2" });
  });

  test("each root has the units, which systemd reads, and no timer is enabled", async () => {
    const report = await system.look(`
      cd a; ln -s busybox usr/bin/flock; mkdir -p etc/systemd/system; printf '[Unit]\\n' | tee etc/systemd/system/{sysinit,boot-complete}.target >/dev/null
      systemd-analyze verify --root=$PWD --man=no usr/lib/systemd/system/abroot-* 2>&1 | cat
      ls usr/lib/systemd/system/*.wants`);
    expect(report).toBe(
      "abroot-bootloader.service\nabroot-healthy.service\nabroot-timers.path\nabroot-timers.service",
    );
  });

  test.for([
    [{ mode: "reboto" }, "auto, mode: expected"],
    [{ mode: "reboot", rebootOnCalender: "03:00" }, 'unknown key "rebootOnCalender"'],
    [{ mode: "reboot", rebootOnCalendar: "at night" }, "no time in systemd's syntax"],
    [{ mode: "stage", onCalendar: "daily\nUnit=reboot.target" }, "auto, onCalendar: expected a time"],
    ["stage", "auto: expected an object"],
  ])("the setting %j is named, and leads to no upgrade", async ([auto, message]) => {
    await system.configure("a", { auto });
    expect((await system.run("upgrade --auto", { status: 3 })).stderr).toContain(message);
    expect(await system.status()).toMatchObject({
      default: "vos-a",
      lastFailure: { message: expect.stringContaining(message) },
    });
  });

  test("a roll-out makes only --auto wait, until this machine's turn or until the tag moves back", async () => {
    await system.configure("a", { auto: { mode: "stage" } });
    const created = hoursAgo(-1);
    await system.build("slow", [], { created, annotations: rollout("48") });
    await system.publish("slow");
    expect((await system.run("upgrade --auto")).stdout).toContain("rolled out gradually");
    const { due } = (await system.status()).waiting;
    expect(Date.parse(due) - Date.parse(created)).toSatisfy((delay) => delay >= 0 && delay < 48 * 3_600_000);
    expect((await system.run("upgrade --dry-run")).stdout).toContain("Would put");
    await system.publish("v1");
    await system.run("upgrade --auto");
    expect(await system.status()).toMatchObject({ default: "vos-a", waiting: null });

    await system.build("due", [], { created: hoursAgo(49), annotations: rollout("48") });
    await system.publish("due");
    await system.run("upgrade --auto");
    expect((await system.menu()).b).toBe("due");
  });

  test.for([
    ["-1", hoursAgo(9), "must be a number of hours"],
    ["6", undefined, 'no date "created"'],
  ])(
    "a roll-out of %s hours from %s is named, and leads to no upgrade",
    async ([hours, created, message]) => {
      await system.configure("a", { auto: { mode: "stage" } });
      await system.build("odd", [], { created, annotations: rollout(hours) });
      await system.publish("odd");
      expect((await system.run("upgrade --auto", { status: 4 })).stderr).toContain(message);
      expect(await system.menu()).toEqual(UNTOUCHED);
    },
  );

  test("after --download-only an upgrade needs no network, but a registry that answers has the last word", async () => {
    let isDown = false;
    const { host } = await faultyProxy(
      system.registry,
      ({ response }) => isDown && response.socket.destroy(),
    );
    await system.configure("a", { registry: host });
    await system.run("upgrade --download-only");
    expect(await system.menu()).toEqual(UNTOUCHED);
    await system.run("kargs add quiet2");
    await system.publish("v1");
    expect((await system.run("upgrade")).stdout).toContain("up to date");

    isDown = true;
    await system.save("downloaded");
    expect((await system.run("upgrade")).stderr).toContain("Taking the downloaded image");
    expect(await system.menu()).toEqual({ default: "a", a: "v2", b: "v1" });

    // It was not verified under this policy.
    await system.restore("downloaded");
    await system.configure("b", { verify: { sha256: images.v1.digest } });
    await system.run("upgrade --retries 0", { status: 5 });
  });

  test.for([
    ["goes on where it stopped", ":", [/^bytes=3\d{6}-$/]],
    [
      "begins again if what it kept is damaged",
      "echo garbage 1<> $(echo var/lib/abroot/storage/partial/sha*)",
      [/^bytes=3/, /^$/],
    ],
  ])("a download %s", async ([, meanwhile, ranges]) => {
    await system.build("large", [file("usr/large", randomBytes(4 << 20))]);
    const isLayer = ({ method, url }) => method === "GET" && url.endsWith(images.large.layers[1].digest);
    const { host, requests } = await faultyProxy(
      system.registry,
      async (exchange) =>
        isLayer(exchange) &&
        exchange.nth === 1 &&
        cut(exchange.response, await exchange.upstream(), 3 << 20, "close"),
    );
    await system.run(`upgrade --retries 0 --from ${host}/os:large`, { status: 5 });
    await system.look(meanwhile);
    await system.run(`upgrade --from ${host}/os:large`);
    expect(
      requests
        .filter(isLayer)
        .slice(1)
        .map(({ headers }) => headers.range ?? ""),
    ).toEqual(ranges.map((range) => expect.stringMatching(range)));
  });

  test("a delta to an image that was rolled back from needs --force", async () => {
    await machine.sh(`rm -f v2.delta; ${machine.program} delta create oci:image:v1 oci:image:v2 v2.delta`);
    await system.run("upgrade --delta v2.delta");
    await system.run("rollback");
    expect((await system.run("upgrade --delta v2.delta")).stdout).toContain("was rolled back");
    await system.run("upgrade --delta v2.delta --force");
    expect((await system.menu()).default).toBe("b");
  });

  test("a signed image brings the next key, and a later one retires the first", async () => {
    const cosign = (commands) => machine.sh(`${cosignFunction()}; export COSIGN_PASSWORD=; ${commands}`);
    await cosign("for name in first next; do cosign generate-key-pair --output-key-prefix $name; done");
    async function release(name, signer, trusted) {
      const paths = trusted.map((key) => `/usr/share/keys/${key}.pub`);
      const keys = await Promise.all(
        trusted.map(async (key) => file(`usr/share/keys/${key}.pub`, await machine.sh(`cat ${key}.pub`))),
      );
      const config = trusted.length > 0 ? { verify: { key: paths } } : {};
      await system.build(name, [...keys, file("usr/share/abroot/abroot.json", JSON.stringify(config))]);
      await cosign(
        `cosign sign --yes --tlog-upload=false --key ${signer}.key ${system.registry.host}/os@${images[name].digest}`,
      );
      await system.publish(name);
    }
    await release("k1", "first", []);
    await system.install("k1", { installation: { verify: { key: "first.pub" } } });
    await release("k2", "first", ["first", "next"]);
    await system.run("upgrade");
    await release("k3", "next", ["next"]);
    await system.run("upgrade");
    await release("k4", "first", ["first"]);
    expect((await system.run("upgrade", { status: 4 })).stderr).toContain("another key");
    expect(await system.menu()).toEqual({ default: "a", a: "k3", b: "k2" });
  });
});
