// Holds today's program to two promises, against each release that utils/build-releases.sh lists.
// 1. A program written against a release keeps working.
// 2. What a release stored opens whole, and after a rollback the release still reads the A/B state.
// Today's program may add commands, flags, keys and values. It may not lose or change any.

import { readdirSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { useAbSystem } from "../support/ab.ts";
import { canRun } from "../support/capabilities.ts";
import { commandLinesOf } from "../support/compatibility/help.ts";
import { describeReleases, TODAY, UNPRIVILEGED, usePrograms } from "../support/compatibility/releases.ts";
import {
  expectEventsKept,
  expectNoneLost,
  expectShapeKept,
  vocabularyOf,
} from "../support/compatibility/shapes.ts";
import { FORMATS, useDeltas } from "../support/deltas.ts";
import { imageOf, LOGIN, NO_VARIABLES, packagesOf, startDiffer, statusFile } from "../support/differ.ts";
import {
  inChroot,
  inspect,
  makeTinyRoot,
  on,
  recipeFor,
  squashfs,
  useLocalMachine,
} from "../support/fixtures.ts";
import { file } from "../support/images.ts";
import { installWrappers, strike } from "../support/injection.ts";
import { PROJECT, quote } from "../support/machine.ts";
import { faultyProxy, listen } from "../support/network.ts";
import { freePort } from "../support/registry.ts";

const FIXTURES = join(PROJECT, "test/support/compatibility");
const WITH_USER = "mkdir home/ada; echo 'ada:x:1200:1300::/home/ada:/bin/sh' > etc/passwd";
const OLD_PACKAGES = { kept: "1", raised: "1", lowered: "2", dropped: "1" };
const NEW_PACKAGES = { kept: "1", raised: "2", lowered: "1", added: "1" };

const tinyRecipe = (...steps) => recipeFor([["/", "ext4", 32]], squashfs(), steps);

function commandLine(release) {
  const machine = useLocalMachine();
  const withBoth = usePrograms(machine, release);

  beforeAll(() => makeTinyRoot(machine));

  test.for([
    ["installer", /^delta unbundle 1 1 1 .*--strict/],
    ["albius", /^1 .*--keep-mounted/],
    ["abroot", /^kargs remove 1 -V /],
  ])("%s takes each command, flag and choice in the release's help", async ([name, sample]) => {
    const lines = await commandLinesOf((command) => machine.sh(`${release.program(name)} ${command} --help`));
    expect(lines).toContainEqual(expect.stringMatching(sample));
    for (const line of lines) {
      // The config file is read once the whole line is accepted, so a missing one keeps the command from running.
      const { stderr } = await machine.exec(
        `${UNPRIVILEGED} ${TODAY.program(name)} ${line} --no-color --config absent.json`,
      );
      expect.soft(stderr, line).toMatch(/cannot read .*absent\.json/);
    }
    expect(await machine.sh(`${TODAY.program(name)} --version`)).toMatch(/\d+\.\d+\.\d+/);
    expect(await machine.sh(`${TODAY.program(name)} -h`)).toContain("--help");
  });

  test("the config file takes each of the release's keys", async () => {
    const files = { events: "events", log: "log", authfile: "auth", caFile: "ca", trustedRoot: "root" };
    const network = { timeout: 5, retries: 0, parallelDownloads: 1 };
    const plugin = [release.path("examples/ssh-keys.mjs")];
    const config = { verbose: 1, color: false, keepMounted: false, plugin, ...files, ...network };
    await machine.sh("cat > config.json", JSON.stringify(config));
    const recipe = tinyRecipe(inChroot("ssh-keys", "ada", "ssh-ed25519 AAAA"));
    await withBoth(() =>
      machine.install(recipe, { flags: "validate", before: "INSTALLER_CONFIG=config.json" }),
    );
  });

  test("the same mistakes give the same exit codes", async () => {
    const refusing = await listen((_, response) => response.writeHead(404).end());
    const silent = await listen(() => {});
    const closed = `127.0.0.1:${await freePort()}`;
    const diffAt = (host) => `diff ${host}/os:1 ${host}/os:2 --plain-http --retries 0 --timeout 1`;
    const mistakes = [
      { status: 1, recipe: tinyRecipe(inChroot("shell", "exit 9")) },
      { status: 2, words: "validate --no-such-flag recipe.json" },
      { status: 2, words: "new --preset none --disk new.img --size 8GiB --source tiny.squashfs" },
      { status: 2, words: "delta" },
      { status: 3, recipe: "{" },
      { status: 3, recipe: tinyRecipe(inChroot("no-such-operation")), name: "albius" },
      { status: 4, recipe: recipeFor([["/"]], squashfs("absent.squashfs")) },
      { status: 4, words: "validate absent.json" },
      { status: 4, words: "delta inspect tiny.squashfs" },
      { status: 5, words: diffAt(closed) },
      { status: 6, words: diffAt(refusing) },
      { status: 7, words: diffAt(silent) },
      { status: 7, recipe: tinyRecipe(inChroot("shell", "kill -TERM $PPID; sleep 30")) },
      { status: 8, recipe: { ...tinyRecipe(), disks: { main: { image: "disk.img", size: 16 } } } },
      { status: 8, recipe: tinyRecipe(), before: UNPRIVILEGED },
      { status: 8, words: "status --disk absent.img" },
      { status: 2, words: "upgrade --disk absent.img", name: "abroot" },
    ];
    for (const { status, recipe = "", words = "recipe.json", name, before = "" } of mistakes) {
      const text = typeof recipe === "string" ? recipe : JSON.stringify(recipe);
      const statuses = await withBoth(async (version) => {
        const command = `rm -f disk.img; cat > recipe.json; ${before} ${version.program(name)} ${words}`;
        return (await machine.exec(command, text)).status;
      });
      expect.soft(statuses, `${words} ${text}`).toEqual({ released: status, today: status });
    }
  });
}

function recipes(release) {
  const machine = useLocalMachine();
  usePrograms(machine, release);

  test.for(readdirSync(release.path("recipes")))("recipes/%s validates", (name) =>
    machine.sh(`${TODAY.program()} validate ${quote(release.path(`recipes/${name}`))}`),
  );

  test("each preset's recipe validates, and the preset is still there", async () => {
    const completion = await machine.sh(`${release.program()} completion bash`);
    const presets = /new,--preset,\*\) words="(.+?)"/.exec(completion)[1].split(" ");
    for (const preset of presets) {
      const command = `new --preset ${preset} --disk new.img --size 20GiB`;
      await machine.sh(`
        ${release.program()} ${command} --firmware bios --source root.squashfs | ${TODAY.program()} validate -
        full="${command} --firmware efi --source oci:image:v1 --encrypt --user ada --kernel-arguments quiet"
        ${release.program()} $full | ${TODAY.program()} validate -
        ${TODAY.program()} $full`);
    }
  });

  test.for(readdirSync(release.path("schemas")))("schemas/%s keeps each name and value", (name) => {
    const vocabulary = (version) => vocabularyOf(JSON.parse(version.read(`schemas/${name}`)));
    expectNoneLost(vocabulary(release), vocabulary(TODAY));
  });

  test("recipes/tarball.json installs as it is", async () => {
    await makeTinyRoot(machine, "echo kept > boot/file; echo state > var/lib/state");
    await machine.sh("mkdir out; tar --create --zstd --file out/root.tar.zst --directory tiny .");
    await machine.install(release.read("recipes/tarball.json"));
    const script = "cat a/etc/hostname boot/file var/lib/state";
    expect(await inspect(machine, { boot: 1, a: 2, var: 3 }, script, "out/tarball.img")).toBe(
      "tarball\nkept\nstate",
    );
  });
}

function extensions(release) {
  const machine = useLocalMachine();
  const withBoth = usePrograms(machine, release);

  beforeAll(() => makeTinyRoot(machine, WITH_USER));

  /** Ends a process that the plugin started. Returns whether it was still running. */
  async function endDaemon(pid) {
    return (await machine.exec(`grep -qa ^sleep /proc/${pid}/cmdline && kill ${pid}`)).status === 0;
  }

  test("examples/ssh-keys.mjs plans and installs", async () => {
    const flags = `--plugin ${quote(release.path("examples/ssh-keys.mjs"))}`;
    const key = "ssh-ed25519 AAAA ada@laptop";
    await machine.expectExit(3, tinyRecipe(inChroot("ssh-keys", "bob", key)), { flags });
    await machine.install(tinyRecipe(inChroot("ssh-keys", "ada", key)), { flags });
    expect(await inspect(machine, { a: 1 }, "cd a/home/ada/.ssh; stat -c '%a %u' *; cat *")).toBe(
      `600 1200\n${key}`,
    );
  });

  test("examples/front-end.mjs follows an install and a failure", async () => {
    const example = quote(release.path("examples/front-end.mjs"));
    const command = `cat > recipe.json; PATH=$PWD/${TODAY.name}:$PATH node ${example} recipe.json`;
    expect(await machine.sh(command, JSON.stringify(tinyRecipe()))).toMatch(
      /% Unpacking.*\[#{25}\] 100% .*\nInstalled\.$/s,
    );
    expect(
      await machine.exec(command, JSON.stringify(tinyRecipe(inChroot("shell", "exit 9")))),
    ).toMatchObject({
      status: 1,
      stdout: expect.stringMatching(/Failed: .*status 9.*\nThe disks were changed/),
    });
  });

  test("a plugin finds each member that the release gave it, and they act alike", async () => {
    const flags = `--plugin ${quote(FIXTURES)}/plugin.mjs`;
    const recipe = tinyRecipe(inChroot("old-write", "hunter2", "one", "two"), inChroot("old-doubt"));
    recipe.setup.push(...on("@main", ["old-relabel", "relabelled"]), {
      operation: "old-skipped",
      params: [],
    });

    const { released, today } = await withBoth(async () => {
      await machine.sh("rm -f disk.img");
      await machine.expectExit(4, tinyRecipe(inChroot("old-doubt")), { flags });
      const { stderr } = await machine.install(recipe, { flags });
      const { members, observed, daemons } = JSON.parse(await machine.sh("cat plugin.json"));
      const survivors = [await endDaemon(daemons.outliving), await endDaemon(daemons.ordinary)];
      const messages = stderr.match(/\w+ by (check|the plan|the host)/g).sort();
      const onDisk = await inspect(
        machine,
        { a: 1 },
        "findmnt -no SOURCE a | xargs e2label; cat a/etc/written",
      );
      return { members, behaviour: { ...observed, survivors, messages, onDisk } };
    });

    expect(released.behaviour).toMatchObject({
      result: [3, "fed", "complaint", true],
      scope: ["released", "returned"],
      survivors: [true, false],
      messages: expect.arrayContaining(["doubted by the plan", "skipped by the plan"]),
      onDisk: "relabelled\nhunter2 one+two\nshell",
    });
    expect(today.behaviour).toEqual(released.behaviour);
    // A squashfs's listing had these beside the members of its declared type, and no other kind of source had them.
    const undeclared = /^postPlan\.(image|system)\.(paths|shellHeader|footprints|bytesBelow)\b/;
    expectNoneLost(
      released.members.filter((member) => !undeclared.test(member)),
      today.members,
    );
  });

  test("the library has each export, and they act alike", async () => {
    const recipe = tinyRecipe(inChroot("late"));
    recipe.setup.push(...on("@main", ["early"]));
    const { released, today } = await withBoth(async (version) => {
      const library = version.path(JSON.parse(version.read("package.json")).exports["."].default);
      const command = `rm -f disk.img; cat > recipe.json; node ${quote(FIXTURES)}/library-user.mjs ${quote(library)} recipe.json`;
      return JSON.parse(await machine.sh(command, JSON.stringify(recipe)));
    });

    expectShapeKept({ released: released.report, today: today.report });
    expectEventsKept({ released: released.events, today: today.events });
    expect(today.applied).toEqual(["early", "late", "early"]);
    expect(today.report.planned.ok).toBe(true);
    for (const name of ["invalid", "cancelled", "failed"]) {
      const { category, classes, disksTouched } = released.report[name];
      expect(today.report[name], name).toMatchObject({ category, classes });
      expect(today.report[name].disksTouched, name).toBe(disksTouched);
    }
  });

  test("the package has each entry point and exported type", async () => {
    const entryPoints = (version) => {
      const { bin, exports } = JSON.parse(version.read("package.json"));
      return Object.keys({ ...bin, ...exports });
    };
    expectNoneLost(entryPoints(release), entryPoints(TODAY));

    const source = release.read("src/library/index.ts");
    const declared = [...source.matchAll(/^export (?:interface|type) (\w+)/gm)].map(([, name]) => name);
    const passedOn = [...source.matchAll(/^export (?:type )?\{(.*?)\}/gms)].flatMap(([, list]) =>
      list.match(/\w+(?=\s*(,|$))/g),
    );
    const names = [...declared, ...passedOn];
    expect(names).toEqual(expect.arrayContaining(["InstallOptions", "PluginApi", "Category"]));
    const config = {
      extends: TODAY.path("tsconfig.json"),
      compilerOptions: { typeRoots: [TODAY.path("node_modules/@types")] },
      include: ["types.ts", TODAY.path("src/**/*.d.ts")],
    };
    await machine.sh("cat > tsconfig.json", JSON.stringify(config));
    await machine.sh(
      `cat > types.ts; ${quote(TODAY.path("node_modules/.bin/tsc"))}`,
      `export type { ${names.join(", ")} } from ${JSON.stringify(TODAY.path("src/library/index.ts"))};`,
    );
  });
}

function jsonOutput(release) {
  const machine = useLocalMachine();
  const withBoth = usePrograms(machine, release);
  const jsonOf = (words) =>
    withBoth(async () => JSON.parse((await machine.exec(`${machine.program} ${words} --json`)).stdout));

  beforeAll(() => makeTinyRoot(machine));

  test("plan and disks, of a disk that holds data", async () => {
    const disk = await machine.disk("128M");
    const existing = on(
      disk,
      ["label", "gpt"],
      ["mkpart", "kept", "ext4", 1, 17],
      ["mkpart", "old", "ext4", 17, 33],
    );
    await machine.install({ setup: existing });
    expectShapeKept(await jsonOf(`disks ${disk}`));

    const recipeEndingAt = (end) => ({
      setup: on(
        disk,
        ["rm", 2],
        ["mkpart", "root", "ext4", 17, 65],
        ["mkpart", "lvm", "none", 65, end],
        ["vgcreate", "test-compatible", [`${disk}p3`]],
      ),
      mountpoints: [{ partition: `${disk}p2`, target: "/" }],
      installation: squashfs(),
      postInstallation: [inChroot("hostname", "planned")],
    });
    for (const [end, ok] of [
      [127, true],
      [999, false],
    ]) {
      await machine.sh("cat > recipe.json", JSON.stringify(recipeEndingAt(end)));
      const plans = await jsonOf("plan recipe.json");
      expect(plans).toMatchObject({ released: { ok }, today: { ok, version: plans.released.version } });
      expectShapeKept(plans);
    }
  });

  test("doctor", async () => {
    const reports = await jsonOf("doctor");
    expectShapeKept(reports);
    const names = ({ capabilities }) => capabilities.map(({ name }) => name);
    expectNoneLost(names(reports.released), names(reports.today));
  });

  test("diff", async () => {
    const old = await imageOf(machine.folder, "old", [statusFile(OLD_PACKAGES)]);
    const now = await imageOf(machine.folder, "new", [statusFile(NEW_PACKAGES)]);
    const { released, today } = await jsonOf(`diff ${old} ${now}`);
    expect(released.upgraded).toHaveLength(1);
    expect(today).toMatchObject(released);
  });

  test.for([
    ["an install", 0, inChroot("hostname", "followed")],
    ["a failed step", 1, inChroot("shell", "exit 9")],
    ["an invalid recipe", 3, inChroot("hostnam", "followed")],
  ])("the events of %s", async ([, status, step]) => {
    const streams = await withBoth(async () => {
      await machine.sh("rm -f disk.img");
      return (await machine.expectExit(status, tinyRecipe(step), { flags: "--events 1" })).stdout;
    });
    expectEventsKept(streams);
  });
}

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
    describe("its command line", () => commandLine(release));
    describe("its recipes", () => recipes(release));
    describe("its plugins, front ends and library", () => extensions(release));
    describe("its JSON", () => jsonOutput(release));
    describe("its A/B system", () => abSystem(release));
    describe("its killed run", () => unfinishedRun(release));
    describe("its deltas", () => deltaFiles(release));
    describe("its Differ database", () => differDatabase(release));
  });
});
