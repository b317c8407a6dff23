import { beforeAll, describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import { diskWith, withRoot } from "../support/disks.ts";
import { inChroot, makeTinyRoot, on, squashfs, useLocalMachine } from "../support/fixtures.ts";

const MiB = 2 ** 20;

describe.runIf(canRun("loop"))("data that a recipe does not name", () => {
  const machine = useLocalMachine();
  beforeAll(() => makeTinyRoot(machine));
  const plan = async (recipe, flags = "") =>
    JSON.parse((await machine.run(recipe, { flags: `plan --json ${flags}` })).stdout);
  const digest = (disk) => machine.sh(`sha1sum < ${disk}`);
  const noise = (disk, atMiB, bytes = 4096) =>
    `head -c ${bytes} /dev/urandom | dd of=${disk} bs=1M seek=${atMiB} iflag=fullblock conv=notrunc,fsync status=none`;

  async function expectRefusal(disk, recipe, message, options) {
    const before = await digest(disk);
    const { status, stderr } = await machine.run(recipe, options);
    expect(stderr).toContain(message);
    expect(status).not.toBe(0);
    expect(await digest(disk)).toBe(before);
  }

  test("the plan gives the ranges that it may write", async () => {
    const disk = await diskWith(machine, "photos", "old");
    const { writes, unchecked } = await plan({
      setup: on(disk, ["format", 2, "ext2"], ["mkpart", "", "none", 40, 48]),
    });
    expect(writes).toMatchObject([{ device: disk }]);
    expect(writes[0].ranges).toEqual([
      { start: 0, end: 34 * 512 },
      { start: 17 * MiB, end: 33 * MiB },
      { start: 40 * MiB, end: 48 * MiB },
      { start: 64 * MiB - 33 * 512, end: 64 * MiB },
    ]);
    expect(unchecked).toEqual([]);
  });

  test.for([
    ["ntfs", (disk) => `mkfs.ntfs -QF ${disk}`],
    ["vfat", (disk) => `mkfs.fat -I ${disk}`],
    ["sun partition table", (disk) => `printf 'label: sun\\n,8M\\n' | sfdisk ${disk}`],
    ["gpt table for 4096-byte sectors", (disk) => `printf 'g\\nw\\n' | fdisk -b 4096 ${disk}`],
    [
      "msdos table for 4096-byte sectors",
      (disk) =>
        `printf 'o\\nn\\n\\n\\n\\n+8M\\nw\\n' | fdisk -b 4096 ${disk}; mkfs.ext4 -F -E offset=${MiB} ${disk} 8M`,
    ],
    ["vmdk disk image", (disk) => `printf KDMV > ${disk}`],
    [undefined, (disk) => noise(disk, 31)],
  ])("a disk that is one %s gets no partition, and label names it as lost", async ([type, fill]) => {
    const disk = await machine.disk("64M");
    await machine.exec(fill(disk));
    await expectRefusal(
      disk,
      { setup: on(disk, ["mkpart", "", "none", 32, 40]) },
      `as a whole holds ${type ?? "data of an unknown kind"}`,
    );
    expect((await plan({ setup: on(disk, ["label", "gpt"]) })).destroys).toEqual([
      { device: disk, size: 64 * MiB, type },
    ]);
  });

  test("a loss has the names from before the recipe", async () => {
    const disk = await diskWith(machine, "photos", "two");
    const lvm = `--devices ${disk}p2 --driverloaded n --config 'backup/backup=0 backup/archive=0'`;
    await machine.sh(
      `vgcreate --yes ${lvm} test-named ${disk}p2; lvcreate ${lvm} -an -Zn -l1 -n old test-named`,
    );
    const renames = [
      ["setlabel", 1, "other"],
      ["lvrename", "old", "new", "test-named"],
      ["vgrename", "test-named", "test-anew"],
    ];
    const { destroys } = await plan({ setup: on(disk, ...renames, ["label", "gpt"]) });
    expect(destroys).toMatchObject([{ device: "/dev/test-named/old" }, { label: "photos" }]);
  });

  test("free space is lost only if it holds data, and a deleted filesystem is named", async () => {
    const disk = await diskWith(machine, "photos", "deleted");
    await machine.sh(`sfdisk --quiet --delete ${disk} 2; ${noise(disk, 50)}`);
    const lost = async (start, end) =>
      (await plan({ setup: on(disk, ["mkpart", "", "none", start, end]) })).destroys;
    expect(await lost(40, 48)).toEqual([]);
    expect(await lost(48, 56)).toMatchObject([{ disk, start: 48 * MiB, end: 56 * MiB }]);
    expect(await lost(30, 40)).toMatchObject([{ type: "ext4", label: "deleted", start: 17 * MiB }]);
  });

  test("a partition is not cut short if its data has no signature, nor built on where its filesystem overhangs", async () => {
    const disk = await diskWith(machine, "secret", "large");
    await machine.sh(
      `wipefs --all --quiet ${disk}p1; echo ,8M | sfdisk --quiet --no-reread -N 2 ${disk}; partx --update ${disk}`,
    );
    await expectRefusal(disk, { setup: on(disk, ["resizepart", 1, 12]) }, "holds data of an unknown kind");
    await expectRefusal(
      disk,
      { setup: on(disk, ["mkpart", "", "none", 30, 40]) },
      "is larger than its partition",
    );
    await machine.sh(noise(disk, 32));
    expect((await plan({ setup: on(disk, ["resizepart", 2, 33]) })).destroys).toEqual([]);
  });

  /** The magic number of a Promise controller's member, which blkid looks for 63 sectors from the end. */
  const raidMetadata = (disk, endMiB) =>
    `printf 'Promise Technology, Inc.' | dd of=${disk} seek=$((${endMiB} * 2048 - 63)) conv=notrunc,fsync status=none`;

  test("a partition that grows to the end of an old RAID member is not taken for it", async () => {
    const disk = await diskWith(machine, "photos", "old");
    await machine.sh(raidMetadata(disk, 33));
    expect(await machine.sh(`blkid --probe --offset=${MiB} --size=${32 * MiB} ${disk}`)).toContain(
      "raid_member",
    );
    await machine.install({ setup: on(disk, ["rm", 2], ["resizepart", 1, 33]) });
    expect(await machine.sh(`e2fsck -fn ${disk}p1 >&2; blkid --probe ${disk}p1`)).toContain('LABEL="photos"');
  });

  test("an ISO keeps its bytes beside a new partition, until partitions have been written over it", async () => {
    const disk = await machine.disk("64M");
    await machine.sh(`mkdir -p iso; head -c 4M /dev/urandom > iso/file; mkfs.fat -C esp.fat 1024
      xorriso -as mkisofs -quiet -o live.iso --protective-msdos-label -efi-boot-part esp.fat iso; cat live.iso > ${disk}`);
    await expectRefusal(disk, { setup: on(disk, ["format", 2, "ext2"]) }, "overlaps the iso9660");
    await machine.install({ setup: on(disk, ["mkpart", "persistence", "ext4", 8, -1]) });
    await machine.sh(`xorriso -osirrox on -indev stdio:${disk} -extract /file file; cmp file iso/file`);

    await machine.sh(
      `partx --delete ${disk}; sgdisk --clear -n 1:1M:+16M ${disk}; partx --update ${disk}; mkfs.ext4 -qF ${disk}p1`,
    );
    expect(await machine.sh(`blkid --probe ${disk}`)).toContain("iso9660");
    const recipe = { setup: on(disk, ["format", 1, "ext2"]) };
    expect((await plan(recipe)).destroys).toMatchObject([{ device: `${disk}p1`, type: "ext4" }]);
    await machine.install(recipe);
  });

  test("a dynamic disk keeps the size of its partitions, and its database", async () => {
    const disk = await machine.disk("64M");
    await machine.sh(`sfdisk --quiet ${disk}; partx --update ${disk}; mkfs.ntfs -Q ${disk}p1`, "1M,32M,42\n");
    await expectRefusal(disk, { setup: on(disk, ["resizepart", 1, 20]) }, "is part of a dynamic disk");
    await expectRefusal(
      disk,
      { setup: on(disk, ["mkpart", "", "none", 40, -1]) },
      "the database of a dynamic disk",
    );
    expect((await plan({ setup: on(disk, ["label", "msdos"], ["mkpart", "", "none", 1, -1]) })).ok).toBe(
      true,
    );
  });

  test("a logical partition that is renumbered and then formatted is lost under its present name", async () => {
    const disk = await machine.disk("64M");
    await machine.sh(`sfdisk --quiet ${disk}`, "1M,,5\n,8M\n,8M\n");
    const { destroys } = await plan({ setup: on(disk, ["rm", 5], ["format", 5, "ext2"]) });
    expect(destroys.map(({ device }) => device)).toEqual([`${disk}p5`, `${disk}p6`]);
  });

  test("a partition that overlaps another is not formatted, but can be removed", async () => {
    const disk = await machine.disk("64M");
    await machine.sh(
      `sfdisk --quiet ${disk}; printf '\\0\\x80' | dd of=${disk} bs=1 seek=458 conv=notrunc status=none`,
      "1M,8M\n9M,8M\n",
    );
    await expectRefusal(disk, { setup: on(disk, ["format", 1, "ext4"]) }, `${disk}p1 overlaps ${disk}p2`);
    await machine.install({ setup: on(disk, ["rm", 1], ["format", 2, "ext4"]) });
  });

  test("a btrfs on two disks is erased on both or on neither", async () => {
    const disks = [await machine.disk("128M"), await machine.disk("128M")];
    await machine.sh(`mkfs.btrfs -q -d single -m single ${disks.join(" ")}`);
    await expectRefusal(
      disks[0],
      { setup: on(disks[0], ["label", "gpt"]) },
      `is a part of what lies on ${disks[1]}, which stays`,
    );
    await machine.install({ setup: disks.flatMap((disk) => on(disk, ["label", "gpt"])) });
  });

  test("a kept btrfs on two disks is mounted with both, and refused without one", async () => {
    const [disk, first, second] = [
      await diskWith(machine, "old"),
      await machine.disk("128M"),
      await machine.disk("128M"),
    ];
    await machine.sh(
      `mkfs.btrfs -q -d single -m single ${first} ${second}; btrfs device scan --forget ${first} ${second} || true`,
    );
    const recipe = withRoot(on(disk, ["format", 1, "ext4"]), `${disk}p1`, {
      partition: first,
      target: "/home",
    });
    expect((await plan(recipe)).writes.map(({ device }) => device).sort()).toEqual(
      [disk, first, second].sort(),
    );
    await machine.install(recipe);
    await machine.sh(`wipefs --all --quiet ${second}`);
    await expectRefusal(disk, recipe, "has 2 devices, and only 1 will be there");
  });

  test("a kept filesystem with a clone is not mounted", async () => {
    const [disk, copy] = [await diskWith(machine, "old", "home"), await machine.disk("16M")];
    await machine.sh(`cat ${disk}p2 > ${copy}`);
    const recipe = withRoot(on(disk, ["format", 1, "ext4"]), `${disk}p1`, {
      partition: `${disk}p2`,
      target: "/home",
    });
    await expectRefusal(disk, recipe, `${copy} has the same UUID as ${disk}p2`);
  });

  test("bytes that another loop device has are busy, and the others are not", async () => {
    const disk = await diskWith(machine, "free", "shared");
    const file = await machine.sh(`losetup --noheadings --output BACK-FILE ${disk}`);
    const other = await machine.sh(`losetup --find --show --offset 17MiB --sizelimit 16MiB ${file}`);
    await expectRefusal(
      disk,
      { setup: on(disk, ["format", 2, "ext4"]) },
      `is busy: ${other} is attached to the same bytes`,
    );
    await expectRefusal(disk, { setup: on(disk, ["label", "gpt"]) }, `is busy: ${other}`);
    await machine.install({ setup: on(disk, ["format", 1, "ext2"]) });
  });

  test("an image file that a program has locked is busy", async () => {
    await machine.sh("truncate --size=16M vm.img");
    const before = `python3 -c 'import fcntl, subprocess, sys; f = open("vm.img", "r+"); fcntl.lockf(f, fcntl.LOCK_SH, 1, 100); sys.exit(subprocess.call(sys.argv[1:]))'`;
    await expectRefusal(
      "vm.img",
      { disks: { d: { image: "vm.img" } }, setup: on("@d", ["label", "gpt"]) },
      "has locked",
      { before },
    );
  });

  test("with an old table in the kernel, a number means the table's partition, and a path is refused", async () => {
    const disk = await diskWith(machine, "photos", "spare");
    await machine.sh(
      `sfdisk --quiet --no-reread --no-tell-kernel --wipe-partitions=never ${disk}`,
      "label: gpt\n17M,16M\n1M,16M\n",
    );
    await expectRefusal(
      disk,
      { setup: [{ operation: "pvcreate", params: [`${disk}p1`] }] },
      "the kernel has an older table",
    );
    await machine.sh(`mkdir -p photos; mount -o ro ${disk}p1 photos`);
    await expectRefusal(disk, { setup: on(disk, ["format", 1, "ext2"]) }, `whose ${disk}p1 is in use`);
    await machine.sh("umount photos");
    await machine.install({ setup: on(disk, ["format", 1, "ext2"]) });
    expect(await machine.probe(`--offset 1MiB ${disk}`)).toMatchObject({ LABEL: "photos" });
    expect(await machine.probe(`--offset 17MiB ${disk}`)).toMatchObject({ TYPE: "ext2" });
  });

  test("a disk whose volume group an old table in the kernel hides is not erased", async () => {
    const disk = await diskWith(machine, "one", "two");
    await machine.sh(
      `pvcreate --quiet --yes ${disk}p1; sfdisk --quiet --no-reread --no-tell-kernel --wipe-partitions=never ${disk}`,
      "label: gpt\n17M,16M\n1M,16M\n",
    );
    await expectRefusal(disk, { setup: on(disk, ["label", "gpt"]) }, `which hides ${disk}p2 from LVM`);
  });

  const makeRootWithGrub = (name) =>
    makeTinyRoot(
      machine,
      "mkdir -p usr/sbin usr/lib/grub/i386-pc; cp bin/busybox usr/sbin/grub-install",
      name,
    );

  test("GRUB for BIOS overwrites no kept partition, and says whose boot code and data it replaces", async () => {
    await makeRootWithGrub("grub");
    const planGrub = (disk, ...steps) =>
      plan({
        ...withRoot(on(disk, ["mkpart", "", "ext4", 33, -1], ...steps), `${disk}p2`),
        installation: squashfs("grub.squashfs"),
        postInstallation: [inChroot("grub-install", "/boot", disk, "bios", "new", false)],
      });
    const { problems } = await planGrub(await diskWith(machine, "photos"), ["setflag", 1, "bios_grub", true]);
    expect(problems.map(({ message }) => message).join()).toContain("so GRUB would overwrite the ext4 on it");

    const disk = await machine.disk("64M");
    await machine.sh(`echo 1M,16M,,* | sfdisk --quiet ${disk}; partx --add ${disk} || true; mkfs.ext4 -q ${disk}p1
      printf 3 > ${disk}; printf firmware | dd of=${disk} bs=1K seek=8 status=none`);
    const { warnings, destroys } = await planGrub(disk, ["setflag", 2, "boot", true]);
    expect(warnings.join()).toMatch(/p1 loses the flag boot.*the boot code that .* has is replaced/);
    expect(destroys).toMatchObject([{ start: 512, end: MiB }]);
  });

  test("GRUB for BIOS warns until every system that stays is in its menu", async () => {
    await makeRootWithGrub("second");
    const disk = await machine.disk("64M");
    await machine.sh(`printf '1M,8M\\n9M,8M\\n17M,8M\\n' | sfdisk --quiet ${disk}; partx --add ${disk} || true
      mkfs.ext4 -q ${disk}p1; mkfs.ext4 -q ${disk}p2; mkswap --quiet ${disk}p3; printf 3 > ${disk}`);
    const unlisted = async (...listed) => {
      const { warnings, problems } = await plan({
        ...withRoot(on(disk, ["mkpart", "", "ext4", 33, -1]), `${disk}p4`),
        installation: squashfs("second.squashfs"),
        postInstallation: [
          inChroot("grub-install", "/boot", disk, "bios", "new", false),
          ...listed.map((number) => inChroot("grub-add-system", `${disk}p${number}`, "Other")),
        ],
      });
      expect(problems.filter(({ message }) => message.includes("grub-add-system"))).toEqual([]);
      return /as on (\S+), starts only/.exec(warnings.join())?.[1];
    };
    expect(await unlisted(1)).toBe(`${disk}p2`);
    expect(await unlisted(2)).toBe(`${disk}p1`);
    expect(await unlisted(1, 2)).toBeUndefined();
  });

  test("grub-add-system lists a system that stays, once and under its title as written, and nothing else", async () => {
    const disk = await diskWith(machine, "first");
    await machine.sh(`sgdisk --new=2:20M:+1M --typecode=2:ef02 ${disk} >/dev/null; partx --update ${disk}`);
    const title = "Ann's $old } system";
    const listing = (number) => ({
      ...withRoot(on(disk, ["resizepart", 1, 13], ["mkpart", "new", "ext4", 33, -1]), `${disk}p3`),
      postInstallation: [1, 2].map(() => inChroot("grub-add-system", `${disk}p${number}`, title)),
    });
    await expectRefusal(disk, listing(2), "p2 holds nothing");
    await expectRefusal(disk, listing(3), "p3 is formatted by this recipe");
    const asEsp = withRoot(listing(1).setup, `${disk}p3`, { partition: `${disk}p2`, target: "/boot/efi" });
    await expectRefusal(disk, asEsp, "it is a BIOS boot partition, not an ESP");
    expect((await machine.run(listing(1), { flags: "plan" })).stdout).toContain(
      `${disk}p1 shrinks from 16 MiB to 12 MiB`,
    );

    await machine.install(listing(1));
    const menu = await machine.withMounted(
      { root: `${disk}p3` },
      "grub-script-check root/boot/grub/custom.cfg; cat root/boot/grub/custom.cfg",
    );
    expect(menu.match(/^menuentry .*/gm)).toEqual(["menuentry 'Ann'\\''s $old } system' {"]);
    expect(menu).toContain(`--set=root ${await machine.sh(`blkid -p -o value -s UUID ${disk}p1`)}`);
  });
});
