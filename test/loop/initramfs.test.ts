import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { abRecipe, script, useAbSystem } from "../support/ab.ts";
import { ALL, canRun } from "../support/capabilities.ts";
import { debian, inChroot, inspect, oci, recipeFor, squashfs, useLocalMachine } from "../support/fixtures.ts";
import { debianWith } from "../support/guest.ts";
import { ARCHITECTURE, file, Layout, layerOf } from "../support/images.ts";
import { GENERATE, INITRAMFS_TOOLS } from "../support/initramfs.ts";

const HOOKS = "usr/share/initramfs-tools/hooks";
const LUKS_LINE = "data UUID=11111111-2222-4333-8444-555555555555 none luks,initramfs";

describe.runIf(canRun("loop"))("reusing an initramfs", () => {
  const machine = useLocalMachine({ keepDisks: true });
  let layout;
  let base;
  let version;
  let images = 0;

  // The test Debian, with little more than its initramfs needs. Its update-initramfs only leaves a count of its runs.
  beforeAll(async () => {
    version = await machine.sh(`ls ${debian()}/root/usr/lib/modules`);
    await machine.sh(`${INITRAMFS_TOOLS}
      unpack ${debian()}/initrd.img shipped
      mkdir root
      tar --create --directory=${debian()}/root --exclude='*.ko' --exclude='libicu*' \\
        --exclude=./usr/{lib/{grub,python3*,udev/hwdb.d,*/gconv},share/{i18n,zoneinfo,grub},bin/{python3*,grub-*}} . |
        tar --extract --directory=root
      (cd shipped; find usr/lib/modules -name '*.ko*' -exec cp --parents --target-directory=../root {} +)
      cd root
      printf '#!/bin/sh\\necho run >> /generator-runs; echo generated > /boot/initrd.img-${version}\\n' > usr/sbin/update-initramfs
      sed -i "s,.* usr/sbin/update-initramfs$,$(md5sum usr/sbin/update-initramfs)," var/lib/dpkg/info/initramfs-tools.md5sums
      install -m 755 /dev/null usr/bin/installer
      echo '{"updateGrubCmd": ""}' | install -D -m 644 /dev/stdin usr/share/abroot/abroot.json
      tar --create --numeric-owner . > ../base.tar`);
    layout = new Layout(join(machine.folder, "image"));
    base = layout.blob("layer.v1.tar", readFileSync(join(machine.folder, "base.tar")));
  });

  /** The name of an image with one more layer. */
  async function imageWith(entries = []) {
    const layers = [
      base,
      layout.blob("layer.v1.tar", await layerOf([file("release", `${++images}`), ...entries])),
    ];
    const rootfs = { type: "layers", diff_ids: layers.map(({ digest }) => digest) };
    const config = layout.blob("config.v1+json", { os: "linux", architecture: ARCHITECTURE, rootfs });
    const mediaType = "application/vnd.oci.image.manifest.v1+json";
    layout.tag(
      `v${images}`,
      layout.blob("manifest.v1+json", { schemaVersion: 2, mediaType, config, layers }),
    );
    return `oci:image:v${images}`;
  }

  /** In the layer that has the image's initramfs too, the order of the layers gives nothing away. */
  const withInitramfs = (entries) => [
    ...entries,
    file(`boot/initrd.img-${version}`, readFileSync(join(debian(), "initrd.img"))),
  ];

  async function install({ entries, steps = [], filesystem = "ext4", ...installation }, status = 0) {
    await machine.sh("rm -f disk.img");
    const source = { ...oci(await imageWith(entries)), ...installation };
    return machine.expectExit(status, recipeFor([["/", filesystem, 1024]], source, steps));
  }
  const inRoot = (commands) => inspect(machine, { r: 1 }, `${INITRAMFS_TOOLS}\n${commands}`);
  const generatorRuns = () => inRoot("touch r/generator-runs; wc -l < r/generator-runs").then(Number);
  const isPrefix = (path) =>
    `cmp --bytes=$(stat -c %s ${debian()}/initrd.img) ${debian()}/initrd.img ${path}`;

  describe("in an install", () => {
    async function expectAsGenerated(steps, filesystem) {
      await install({ filesystem, steps: [...steps, inChroot("shell", GENERATE)] });
      expect(await generatorRuns()).toBe(0);
      expect(
        await inRoot(`${isPrefix("r/boot/initrd.img-*")}; differences r/boot/initrd.img-* r/generated.img`),
      ).toBe("");
    }

    test("with crypttab, LVM's files, a swap to resume from and a German keyboard, it unpacks as a generated one", async () => {
      await expectAsGenerated([
        inChroot("keyboard", "de", "pc105", "nodeadkeys"),
        inChroot("write-file", "/etc/crypttab", `${LUKS_LINE}\n`),
        inChroot("write-file", "/etc/lvm/backup/system", "a volume group\n"),
        inChroot(
          "write-file",
          "/usr/share/initramfs-tools/scripts/init-top/device-mapper",
          "#!/bin/sh\n",
          "0755",
        ),
        inChroot("swapfile", "/swap", 8, true),
      ]);
      const found = await inRoot(`unpack r/boot/initrd.img-* mine; cd mine
        cat cryptroot/crypttab; grep -c device-mapper scripts/init-top/ORDER; cut -c1-12 conf/conf.d/resume; ls sbin/fsck.ext4
        grep -o '^keycode 21 = [^ ]*' $(keymap_in .)`);
      expect(found.split("\n")).toEqual([
        LUKS_LINE,
        "1",
        "RESUME=UUID=",
        "sbin/fsck.ext4",
        "keycode 21 = +U+007a",
      ]);
    });

    test.runIf(ALL).for(["ext4", "btrfs", "xfs"])("on plain %s it unpacks as a generated one", (filesystem) =>
      expectAsGenerated([], filesystem),
    );

    test.runIf(ALL)("with an array in mdadm.conf it unpacks as a generated one", async () => {
      const array = "ARRAY /dev/md/root metadata=1.2 UUID=11111111:22222222:33333333:44444444";
      const steps = [
        inChroot("write-file", "/etc/mdadm/mdadm.conf", `${array}\n`),
        inChroot("shell", GENERATE),
      ];
      const source = squashfs(`${debianWith("mdadm")}/root.squashfs`);
      await machine.sh("rm -f disk.img");
      const { stderr } = await machine.install(recipeFor([["/", "ext4", 1024]], source, steps), {
        flags: "-v",
      });
      expect(stderr).not.toMatch(/Making a new initramfs.*|update-initramfs -c/);
      const found = await inRoot(`differences r/boot/initrd.img-* r/generated.img
        unpack r/boot/initrd.img-* raid; cat raid/etc/mdadm/mdadm.conf`);
      expect(found).toBe(array);
    });

    const setting = "echo 'options ext4 a=1' > /etc/modprobe.d/local.conf";
    test.for([
      [
        "initramfsPre adds a setting",
        { initramfsPre: [setting] },
        '"initramfsPre" has changed /etc/modprobe.d/local.conf',
      ],
      [
        "a step adds a setting",
        { steps: [inChroot("shell", setting)] },
        "/etc/modprobe.d/local.conf has changed",
      ],
      ["the recipe says so", { initramfs: "generate" }, ""],
    ])("the generator runs once if %s", async ([, recipe, reason]) => {
      expect((await install(recipe)).stderr).toContain(reason);
      expect(await generatorRuns()).toBe(1);
    });

    test("`image` keeps one that is not current, and refuses an image that has none", async () => {
      await install({ initramfs: "image", entries: [script(`${HOOKS}/mine`, "")] });
      expect(await generatorRuns()).toBe(0);
      await inRoot(
        `${isPrefix("r/boot/initrd.img-*")}; unpack r/boot/initrd.img-* kept; ls kept/sbin/fsck.ext4`,
      );

      const entries = [file(`boot/.wh.initrd.img-${version}`, "")];
      const { stderr } = await install({ initramfs: "image", entries }, 4);
      expect(stderr).toContain(`the image has no initramfs for its kernel ${version}`);
    });
  });

  describe("in an upgrade", () => {
    const sizes = { boot: 160, root: 700, shared: 900 };
    const look = (commands) =>
      inspect(machine, { boot: 1, a: 2, b: 3, var: 4 }, `${INITRAMFS_TOOLS}\n${commands}`);
    const FUTURE = "boot/vos-b/initrd.img-*";
    const UPPER = "var/lib/abroot/etc/vos-a";

    /** Builds root B, and makes root A the present one again. Returns what it said, and the generator's runs. */
    async function transact(words) {
      const [command, ...rest] = words.split(" ");
      const said = await machine.sh(`${machine.program} ${command} --disk disk.img ${rest.join(" ")} 2>&1`);
      // Some tests have damaged root A's files on purpose.
      await machine.sh(`${machine.program} rollback --force --disk disk.img`);
      return { said, runs: Number(await look("cat b/generator-runs 2>/dev/null | wc -l || true")) };
    }
    const upgradeTo = async (entries) => transact(`upgrade --from ${await imageWith(entries)}`);

    beforeAll(async () => {
      await machine.sh("rm -f disk.img");
      const steps = [inChroot("keyboard", "de", "pc105", "")];
      await machine.install(abRecipe(oci(await imageWith()), { sizes, steps }));
    });

    test("the present one is kept without a look inside, and the spare root's copy is not written again", async () => {
      const stamp = () => look(`stat -c '%i %z' ${FUTURE}`);
      const before = await stamp();
      for (const words of [
        `upgrade -vv --from ${await imageWith([file("opt/new")])}`,
        "kargs add -vv one=1",
      ]) {
        const { said, runs } = await transact(words);
        expect([runs, said.includes("$ zstd")]).toEqual([0, false]);
      }
      await look(`cmp boot/vos-a/initrd.img-* ${FUTURE}; ${isPrefix(FUTURE)}`);
      expect(await stamp()).toBe(before);
    });

    test("a new crypttab takes the place of the earlier addition", async () => {
      await look(`cp ${UPPER}/crypttab crypttab; echo '${LUKS_LINE}' >> ${UPPER}/crypttab`);
      expect((await transact("kargs add two=2")).runs).toBe(0);
      const found =
        await look(`mv crypttab ${UPPER}/crypttab; unpack ${FUTURE} future; cat future/cryptroot/crypttab
        tail -c +$(($(stat -c %s ${debian()}/initrd.img) + 1)) ${FUTURE} | zstd -dc | grep -aoP '0{8}TRAILER!!!' | wc -l`);
      expect(found).toBe(`${LUKS_LINE}\n1`);
    });

    test("a damaged one is not passed on", async () => {
      await look(
        `cp boot/vos-a/initrd.img-* whole; printf x | dd of=$(ls boot/vos-a/initrd.img-*) bs=1 seek=9999 conv=notrunc status=none`,
      );
      expect((await transact("kargs add three=3")).runs).toBe(0);
      await look(`cp whole boot/vos-a/initrd.img-*; ${isPrefix(FUTURE)}`);
    });

    test("update-initramfs generates, and so does a local edit", async () => {
      expect((await transact("update-initramfs")).runs).toBe(1);
      await look(`mkdir ${UPPER}/initramfs-tools; echo loop > ${UPPER}/initramfs-tools/modules`);
      const { said, runs } = await transact("kargs add four=4");
      await look(`rm -r ${UPPER}/initramfs-tools`);
      expect([runs, said]).toEqual([1, expect.stringContaining("/etc/initramfs-tools/modules has changed")]);
    });

    const modules = () => `usr/lib/modules/${version}`;
    const CHANGES = [
      ["adds a hook", () => [script(`${HOOKS}/mine`, "")], "hooks/mine"],
      ["replaces a packed program", () => [script("usr/sbin/lvm", "")], "/usr/sbin/lvm"],
      ["adds a module", () => [file(`${modules()}/extra/mine.ko`)], "/lib/modules/"],
      ["edits a hook", () => [script(`${HOOKS}/udev`, "")], "hooks/udev"],
      ["deletes a hook", () => [file(`${HOOKS}/.wh.lvm2`, "")], "hooks/lvm2"],
      ["deletes a setting", () => [file("etc/initramfs-tools/conf.d/.wh.small.conf", "")], "conf.d"],
      [
        "adds a boot script",
        () => [script("etc/initramfs-tools/scripts/init-top/mine", "")],
        "init-top/mine",
      ],
      [
        "adds a module to load",
        () => [file("etc/initramfs-tools/modules", "loop\n")],
        "initramfs-tools/modules",
      ],
      ["deletes a packed module", () => [file(`${modules()}/kernel/fs/.wh.xfs`, "")], "/lib/modules/"],
      ["adds firmware", () => [file("usr/lib/firmware/mine.bin")], "/lib/firmware"],
      ["adds a udev rule", () => [file("etc/udev/rules.d/90-mine.rules")], "90-mine.rules"],
    ].slice(0, ALL ? undefined : 2);

    test.for(CHANGES)("a layer that %s leads to a new one", async ([, entries, named]) => {
      const { said, runs } = await upgradeTo(entries());
      expect([runs, said.match(/Making a new initramfs.*/)?.[0]]).toEqual([
        1,
        expect.stringContaining(named),
      ]);
    });

    // With a record, the change would be noticed by that alone.
    describe("without a record", () => {
      beforeAll(() => look("rm -f boot/vos-?/initramfs-inputs-*"));

      test.for(CHANGES)("the image's is not taken from a layer that also %s", async ([, entries, named]) => {
        const { said, runs } = await upgradeTo(withInitramfs(entries()));
        expect([runs, said.match(/Making a new initramfs.*/)?.[0]]).toEqual([
          1,
          expect.stringContaining(named),
        ]);
      });

      test("the order of the layers counts where contents cannot tell", async () => {
        const entries = [file("etc/depmod.d/mine.conf")];
        expect((await upgradeTo(entries)).said).toContain("a later layer of the image changes /etc/depmod.d");
        expect((await upgradeTo(withInitramfs(entries))).runs).toBe(0);
      });
    });
  });
});

describe.runIf(canRun("loop"))("a generator whose inputs are not known", () => {
  const system = useAbSystem();

  test("runs again only once the image or /etc has changed", async () => {
    const generator = script(
      "usr/sbin/update-initramfs",
      "cat /proc/sys/kernel/random/uuid > /run/id; echo /run/id | busybox cpio -o -H newc > /boot/initrd.img-1",
    );
    await system.build("v1", [generator]);
    await system.build("v2", [generator]);
    await system.install("v1");
    const isReused = async (words) => {
      await system.run(words);
      return (await system.look("cmp -s boot/vos-{a,b}/initrd.img-1 && echo same || true")) === "same";
    };

    expect(await isReused("kargs add one=1")).toBe(false);
    expect(await isReused("kargs add two=2")).toBe(true);
    await system.look("echo edited > var/lib/abroot/etc/vos-a/anything");
    expect(await isReused("kargs add three=3")).toBe(false);
    expect(await isReused("upgrade --from oci:image:v2")).toBe(false);
  });
});
