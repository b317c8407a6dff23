// What a release stored opens whole, and after a rollback the release still reads the A/B state.
// This holds for each release that utils/build-releases.sh lists.

import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { useAbSystem } from "../support/ab.ts";
import { canRun } from "../support/capabilities.ts";
import { NEW_PACKAGES, OLD_PACKAGES } from "../support/compatibility/packages.ts";
import { describeReleases, TODAY, usePrograms } from "../support/compatibility/releases.ts";
import { expectEventsKept, expectNoneLost, expectShapeKept } from "../support/compatibility/shapes.ts";
import { FORMATS, useDeltas } from "../support/deltas.ts";
import { LOGIN, NO_VARIABLES, packagesOf, startDiffer } from "../support/differ.ts";
import { inChroot, inspect, makeTinyRoot, on, squashfs, useLocalMachine } from "../support/fixtures.ts";
import { file } from "../support/images.ts";
import { installWrappers, strike } from "../support/injection.ts";
import { faultyProxy } from "../support/network.ts";

function abSystem(release) {
  const system = useAbSystem();
  const { machine, images } = system;
  const withBoth = usePrograms(machine, release);
  const asRelease = (action) => release.on(machine, action);

  const accounts = (ids) => {
    const lines = (format) => Object.entries({ root: 0, ...ids }).map(format);
    return [
      file("etc/passwd", lines(([name, id]) => `${name}:x:${id}:${id}::/:/bin/sh\n`).join("")),
      file("etc/group", lines(([name, id]) => `${name}:x:${id}:\n`).join("")),
      file("usr/bin/serve", "", { uid: ids.web, gid: ids.web }),
    ];
  };

  /** Checks that both programs read the same state, and returns it. */
  async function agreedStatus() {
    const { released, today } = await withBoth(() => system.status());
    expect(today).toMatchObject(released);
    return today;
  }

  async function expectLocalChangesIn(slot) {
    const script = `etc ${slot}; cd ${slot}; cat etc/edited; grep -E '^(web|mail):' etc/passwd | cut -d: -f1,3 | sort; stat -c %u usr/bin/serve`;
    expect(await system.look(script)).toBe("mine\nmail:102\nweb:101\n101");
    expect(await system.look(`cat boot/vos-${slot}/abroot.cfg`)).toContain("local.argument");
  }

  beforeAll(async () => {
    // mail is absent from v2, so that only ids.json remembers its ID when v3 brings it back with another.
    const versions = [
      { web: 101, mail: 102 },
      { web: 111 },
      { web: 121, mail: 122 },
      { web: 131, mail: 132 },
    ];
    for (const [index, ids] of versions.entries()) {
      const name = `v${index + 1}`;
      const created = `202${index}-01-01T00:00:00Z`;
      await system.build(name, [...accounts(ids), file("etc/edited", `${name}\n`)], { created });
    }
    await asRelease(async () => {
      await system.install("v1");
      await system.look("etc a; echo mine > a/etc/edited; echo quiet local.argument > a/etc/abroot/kargs");
      await system.publish("v2");
      await system.run("upgrade");
    });
    await system.save("on-trial");
    await system.publish("v3");
  });

  test("status, the check for an update and abroot's answers are the release's", async () => {
    await system.restore("on-trial");
    expect(await agreedStatus()).toMatchObject({
      default: "vos-b",
      trial: true,
      conflicts: ["/etc/edited"],
      roots: { "vos-a": { digest: images.v1.digest }, "vos-b": { digest: images.v2.digest } },
    });
    await system.note("good");
    for (const name of ["installer", "abroot"]) {
      for (const words of ["status", "upgrade --check-only", "pkg list"]) {
        const { released, today } = await withBoth(async (version) => {
          const { status, stdout } = await machine.exec(
            `${version.program(name)} ${words} --json --disk disk.img`,
          );
          return { status, answer: JSON.parse(stdout) };
        });
        expect(today, `${name} ${words}`).toMatchObject(released);
      }
    }
  });

  test("a trial that the release began, and that failed, is a fallback", async () => {
    await system.restore("on-trial");
    await system.note("tried");
    await system.run("settle");
    expect(await agreedStatus()).toMatchObject({
      default: "vos-a",
      fallback: { root: "vos-b" },
      rejected: [images.v2.digest],
    });
  });

  test("today's program upgrades and rolls back, and the release then carries on", async () => {
    /** Upgrades, and checks that the base layer came from the disk's storage. Returns the events. */
    async function upgradeTo(name) {
      const { host, requests } = await faultyProxy(system.registry);
      const { stdout } = await system.run(`upgrade --from ${host}/os:${name} --events 1`);
      const fetched = requests
        .filter(({ method }) => method === "GET")
        .map(({ url }) => url.split("/").at(-1));
      expect(images[name].layers.map(({ digest }) => fetched.includes(digest))).toEqual([false, true]);
      return stdout;
    }

    await system.restore("on-trial");
    await system.note("good");
    const today = await upgradeTo("v3");
    expect(await system.menu()).toEqual({ default: "a", a: "v3", b: "v2" });
    await expectLocalChangesIn("a");
    expect(await agreedStatus()).toMatchObject({ default: "vos-a", trial: true });

    await system.run("rollback");
    expect(await system.menu()).toEqual({ default: "b", a: "v3", b: "v2" });
    expect(await agreedStatus()).toMatchObject({ default: "vos-b", rejected: [images.v3.digest] });

    const released = await asRelease(() => upgradeTo("v4"));
    expect(await system.menu()).toEqual({ default: "a", a: "v4", b: "v2" });
    await expectLocalChangesIn("a");
    expectEventsKept({ released, today });
  });

  test("today's program verifies what it built, mends a ruined root, and tells the later root by no clock", async () => {
    await system.restore("on-trial");
    await system.note("good");
    expect((await system.run("status --verify", { status: 8 })).stdout).toContain("vos-b has no index");
    await inspect(machine, {}, 'dd if=/dev/zero of="$disk"p2 bs=1M count=2 conv=fsync status=none');
    await system.run("upgrade --download-only");
    await system.run("upgrade");
    expect((await system.run("status --verify")).stdout).toContain("vos-a matches its index");
    expect(await system.look("test ! -e var/lib/abroot/opt; echo unchanged")).toBe("unchanged");

    await system.note("good");
    await asRelease(() => system.run("upgrade --from oci:image:v4"));
    await system.look(`sed -i -E '/^# state/s/("timestamp":")[0-9]{4}/\\12099/' boot/grub/grub.cfg`);
    await system.run("rollback");
    expect(await agreedStatus()).toMatchObject({ default: "vos-a", rejected: [images.v4.digest] });
  });

  test("an image without an installer gets the one that builds its root", async () => {
    await system.restore("on-trial");
    await system.build("bare", [...accounts({ web: 101 }), file("usr/bin/.wh.installer", "")]);
    await asRelease(() => system.run("upgrade --from oci:image:bare"));
    await system.run("update-initramfs");
    await system.look(`
      cmp a/usr/lib/installer/dist/installer.js ${release.script}
      diff --recursive --exclude=types b/usr/lib/installer/dist ${TODAY.path("dist")}`);
  });
}

function unfinishedRun(release) {
  const machine = useLocalMachine();
  usePrograms(machine, release);

  beforeAll(async () => {
    await makeTinyRoot(machine);
    await installWrappers(machine);
  });

  // In the msdos table, removing partition 5 renumbers the other data to 5, which a second rm would destroy.
  test.for([
    { table: "gpt", layout: "label: gpt\n1M,8M\n10M,8M\n", removed: 1, other: 2, otherAfter: 2, root: 1 },
    {
      table: "msdos",
      layout: "label: dos\n1M,30M,E\n2M,8M\n12M,8M\n",
      removed: 5,
      other: 6,
      otherAfter: 5,
      root: 2,
    },
  ])(
    "is finished beside other data, in a $table table",
    async ({ layout, removed, other, otherAfter, root }) => {
      const disk = await machine.disk("80M");
      await machine.sh(
        `sfdisk --quiet ${disk}; partx --delete ${disk} || true; partx --add ${disk}; mkfs.ext4 -q ${disk}p${other}`,
        layout,
      );
      const checksum = (number) => machine.sh(`sha256sum < ${disk}p${number}`);
      const note = () => machine.sh(`head -c 1M ${disk} | tail -c 512 | tr -d '\\0'`);
      const otherData = await checksum(other);
      const recipe = {
        setup: on(disk, ["rm", removed], ["mkpart", "root", "ext4", 40, 72]),
        mountpoints: [{ partition: `${disk}p${root}`, target: "/" }],
        installation: squashfs(),
        postInstallation: [inChroot("hostname", "finished")],
      };

      const kill = strike("Setup [2/2]: mkpart", "[[ $0 != *mkfs.ext4 ]] || kill -KILL $PPID");
      expect((await release.on(machine, () => machine.run(recipe, kill))).status).toBe(137);
      expect(await note()).toMatch(/^installer-unfinished 1 /);

      await machine.install(recipe);
      expect(await machine.withMounted({ a: `${disk}p${root}` }, "cat a/etc/hostname")).toBe("finished");
      expect(await checksum(otherAfter)).toBe(otherData);
      expect(await note()).toBe("");
      expect(new Set((await machine.partitions(disk)).map(({ flags }) => flags))).toEqual(new Set(["0x0"]));
    },
  );
}

function deltaFiles(release) {
  const deltas = useDeltas();
  const { machine } = deltas;
  const withBoth = usePrograms(machine, release);
  const byRelease = { program: release.program() };

  test.for(FORMATS)("one in the format %s is inspected alike, and applies", async (format) => {
    await deltas.run(`create oci:image:v1 oci:image:v2 out/delta --format ${format}`, byRelease);
    const { released, today } = await withBoth(() => deltas.json("inspect out/delta"));
    expect(today).toMatchObject(released);

    expectShapeKept(
      await withBoth(({ name }) => deltas.json(`apply out/delta oci:image:v1 oci:out/${name}:v2`)),
    );
    expect(await deltas.expectImage("oci:out/today:v2", "v2")).toBe(
      await deltas.expectImage("oci:out/released:v2", "v2"),
    );
  });

  test("a signed bundle is verified and rebuilt", async () => {
    const pairs = ["v2", "other"].map((name) => ({
      name,
      baseline: "oci:image:v1",
      target: `oci:image:${name}`,
    }));
    deltas.write("pairs.json", { pairs });
    deltas.write("baselines.json", { baselines: { v2: "oci:image:v1", other: "oci:image:v1" } });
    deltas.write("outputs.json", { outputs: { v2: "oci:out/v2:v2", other: "oci:out/other:other" } });
    await machine.sh(`COSIGN_PASSWORD= ${release.program()} sign --generate --key out/signer.key`);
    await deltas.run("bundle pairs.json out/delta --sign-key out/signer.key", {
      ...byRelease,
      before: "COSIGN_PASSWORD=",
    });

    await deltas.run("unbundle out/delta baselines.json outputs.json --key out/signer.pub");
    await deltas.expectImage("oci:out/v2:v2", "v2");
    await deltas.expectImage("oci:out/other:other", "other");
  });
}

function differDatabase(release) {
  const machine = useLocalMachine();
  const withBoth = usePrograms(machine, release);

  const releaseOf = (digest, day, versions) => ({
    digest,
    date: `2024-01-0${day}T00:00:00.123456789Z`,
    packages: packagesOf(versions),
  });
  const digests = { old_digest: "sha256:1", new_digest: "sha256:2" };
  const requests = [
    ["GET", "/status"],
    ["GET", "/images"],
    ["GET", "/images/"],
    ["GET", "/images/os"],
    ["GET", "/images/absent"],
    ["GET", "/images/os/latest"],
    ["GET", "/images/empty/latest"],
    ["GET", "/images/os/sha256:1"],
    ["GET", "/images/os/diff", digests],
    ["GET", `/images/os/diff?${new URLSearchParams(digests)}`],
    ["POST", "/images/new", { name: "later", url: "registry.example/later" }],
    ["POST", "/images/new", { name: "os", url: "a duplicate" }],
    ["POST", "/images/new", { name: "denied", url: "denied" }, "ci:wrong"],
    ["POST", "/images/os/new", releaseOf("sha256:3", 3, OLD_PACKAGES)],
    ["GET", "/images/os/latest"],
  ];

  test("gives the same answers on every route, to the users that the release stored", async () => {
    const first = await startDiffer(join(machine.folder, "differ.db"), undefined, release.script);
    await first.add("/images/new", { name: "os", url: "registry.example/os" });
    await first.add("/images/new", { name: "empty", url: "registry.example/empty" });
    await first.add("/images/os/new", releaseOf("sha256:1", 1, OLD_PACKAGES));
    await first.add("/images/os/new", releaseOf("sha256:2", 2, NEW_PACKAGES));
    await first.stop();

    const { released, today } = await withBoth(async ({ name, script }) => {
      await machine.sh(`cp differ.db ${name}.db`);
      const server = await startDiffer(join(machine.folder, `${name}.db`), NO_VARIABLES, script);
      const answers = [];
      for (const [method, path, body, login = LOGIN] of requests) {
        const { status, headers, json } = await server.ask(method, path, body, { login });
        answers.push({ request: `${method} ${path}`, status, location: headers.location, json });
      }
      const { paths } = await server.get("/openapi.json");
      const routes = Object.entries(paths).flatMap(([path, methods]) =>
        Object.keys(methods).map((method) => `${method.toUpperCase()} ${path}`),
      );
      return { answers, routes };
    });

    expect(today.answers).toMatchObject(released.answers);
    expectNoneLost(released.routes, today.routes);
    // A release with a further route needs a request for it above.
    const answered = released.answers.filter(({ status }) => status === 200).map(({ request }) => request);
    for (const route of released.routes.filter((route) => route !== "GET /openapi.json")) {
      expect(answered).toContainEqual(expect.stringMatching(`^${route.replace(/\{\w+\}/g, "[^/]+")}$`));
    }
  });
}

describe.runIf(canRun("loop"))("compatibility with", () => {
  describeReleases((release) => {
    describe("its A/B system", () => abSystem(release));
    describe("its killed run", () => unfinishedRun(release));
    describe("its deltas", () => deltaFiles(release));
    describe("its Differ database", () => differDatabase(release));
  });
});
