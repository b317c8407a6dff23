// A program written against a release keeps working, for each release that utils/build-releases.sh lists.
// Today's program may add commands, flags, keys and values. It may not lose or change any.

import { readdirSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import { commandLinesOf } from "../support/compatibility/help.ts";
import { NEW_PACKAGES, OLD_PACKAGES } from "../support/compatibility/packages.ts";
import { describeReleases, TODAY, UNPRIVILEGED, usePrograms } from "../support/compatibility/releases.ts";
import {
  expectEventsKept,
  expectNoneLost,
  expectShapeKept,
  vocabularyOf,
} from "../support/compatibility/shapes.ts";
import { imageOf, statusFile } from "../support/differ.ts";
import {
  inChroot,
  inspect,
  makeTinyRoot,
  on,
  recipeFor,
  squashfs,
  useLocalMachine,
} from "../support/fixtures.ts";
import { PROJECT, quote } from "../support/machine.ts";
import { listen } from "../support/network.ts";
import { freePort } from "../support/registry.ts";

const FIXTURES = join(PROJECT, "test/support/compatibility");
const WITH_USER = "mkdir home/ada; echo 'ada:x:1200:1300::/home/ada:/bin/sh' > etc/passwd";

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

describe.runIf(canRun("loop"))("compatibility with", () => {
  describeReleases((release) => {
    describe("its command line", () => commandLine(release));
    describe("its recipes", () => recipes(release));
    describe("its plugins, front ends and library", () => extensions(release));
    describe("its JSON", () => jsonOutput(release));
  });
});
