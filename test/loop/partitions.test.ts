import { describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import { on, useLocalMachine } from "../support/fixtures.ts";

const ESP = "c12a7328-f81f-11d2-ba4b-00a0c93ec93b";
const LINUX = "0fc63daf-8483-4772-8e79-3d69d8477de4";

describe.runIf(canRun("loop"))("partition tables", () => {
  const machine = useLocalMachine();
  const setUp = (disk, ...steps) => machine.install({ setup: on(disk, ...steps) });
  const bounds = async (disk) =>
    (await machine.partitions(disk)).map(({ number, start, end }) => [number, start, end]);

  test.for([
    ["gpt", "gpt"],
    ["msdos", "dos"],
    ["mbr", "dos"],
  ])("label %s replaces what the disk held", async ([type, found]) => {
    const disk = await machine.disk("64M");
    await machine.sh(`mkfs.ext4 -q ${disk}`);
    await setUp(disk, ["label", type]);
    const { PART_TABLE_TYPE, TYPE } = await machine.probe(disk);
    expect([PART_TABLE_TYPE, TYPE]).toEqual([found, undefined]);
  });

  test("label unmounts the target's partitions, and not those of another disk", async () => {
    const [target, other] = [await machine.disk("64M"), await machine.disk("64M")];
    for (const disk of [target, other]) {
      await setUp(disk, ["label", "gpt"], ["mkpart", "data", "ext4", 1, -1]);
    }
    await machine.sh(`mkdir -p target other; mount ${target}p1 target; mount ${other}p1 other`);
    await setUp(target, ["label", "gpt"]);
    expect(await machine.sh(`grep ${machine.folder} /proc/mounts | cut -d' ' -f1`)).toBe(`${other}p1`);
    expect(await machine.partitions(target)).toEqual([]);
  });

  test.for([512, 4096])(
    "mkpart puts partitions at the same bytes with %i-byte sectors",
    async (sectorSize) => {
      const disk = await machine.disk("1G", sectorSize);
      await setUp(
        disk,
        ["label", "gpt"],
        ["mkpart", "one", "none", 1, 100.5],
        ["mkpart", "", "none", 101, "0.5GiB"],
        ["mkpart", "rest", "none", "512MiB", -1],
      );
      expect(await machine.partitions(disk)).toMatchObject([
        { number: 1, start: 1, end: 100.5, name: "one", type: LINUX },
        { number: 2, start: 101, end: 512, name: "" },
        { number: 3, start: 512, end: 1023, name: "rest" },
      ]);
    },
  );

  test("mkpart makes primary partitions on msdos, and labels their filesystems", async () => {
    const disk = await machine.disk("256M");
    await setUp(
      disk,
      ["label", "msdos"],
      ["mkpart", "swap", "linux-swap", 1, 33],
      ["mkpart", "data", "ext4", 33, -1],
    );
    expect(await machine.partitions(disk)).toMatchObject([{ type: "0x82" }, { type: "0x83", end: 256 }]);
    expect(await machine.probe(`${disk}p2`)).toMatchObject({ TYPE: "ext4", LABEL: "data" });
  });

  test("rm frees a number, and mkpart formats the partition that it made, not the last", async () => {
    const disk = await machine.disk("128M");
    await setUp(
      disk,
      ["label", "gpt"],
      ["mkpart", "a", "ext4", 1, 33],
      ["mkpart", "b", "ext4", 33, 65],
      ["mkpart", "c", "ext4", 65, 97],
    );
    const neighbours = `cat ${disk}p1 ${disk}p3 | sha256sum`;
    const before = await machine.sh(neighbours);
    await setUp(disk, ["rm", "2"]);
    expect(await bounds(disk)).toEqual([
      [1, 1, 33],
      [3, 65, 97],
    ]);
    await setUp(disk, ["mkpart", "new", "ext2", 97, -1]);
    expect(await machine.probe(`${disk}p2`)).toMatchObject({ TYPE: "ext2", LABEL: "new" });
    expect(await machine.sh(neighbours)).toBe(before);
  });

  test("a new partition does not show the header that lay in its place", async () => {
    const disk = await machine.disk("64M");
    await setUp(disk, ["label", "gpt"], ["mkpart", "old", "none", 1, -1]);
    await machine.sh(
      `cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 ${disk}p1 -`,
      "old",
    );
    await setUp(disk, ["label", "gpt"], ["mkpart", "new", "none", 1, -1]);
    expect(await machine.sh(`wipefs --no-act --noheadings ${disk}p1`)).toBe("");
  });

  test.for(["EFI system", `it's "quoted" \\x41 $HOME`, "Données", "--help"])(
    "namepart and mkpart keep the name %s",
    async (name) => {
      const disk = await machine.disk("64M");
      await setUp(
        disk,
        ["label", "gpt"],
        ["mkpart", name, "none", 1, 9],
        ["mkpart", "data", "ext4", 9, -1],
        ["namepart", 2, name],
      );
      expect((await machine.partitions(disk)).map((entry) => entry.name)).toEqual([name, name]);
      expect((await machine.probe(`${disk}p2`)).LABEL).toBe("data");
    },
  );

  test("setflag sets and clears", async () => {
    const disk = await machine.disk("64M");
    await setUp(
      disk,
      ["label", "gpt"],
      ["mkpart", "a", "none", 1, 9],
      ["mkpart", "b", "none", 9, 17],
      ["setflag", "1", "esp", true],
      ["setflag", 2, "lvm", true],
      ["setflag", 2, "lvm", false],
      ["setflag", 2, "legacy_boot", true],
    );
    expect(await machine.partitions(disk)).toMatchObject([{ type: ESP }, { type: LINUX, flags: "0x4" }]);
  });

  test.for([
    ["fat16", 40],
    ["fat32", 40],
    ["reiserfs", 40],
    ["linux-swap", 40],
  ])(
    "resizepart leaves %s its size, and moves the end back no further than that",
    async ([filesystem, size]) => {
      const disk = await machine.disk("512M");
      await setUp(disk, ["label", "gpt"], ["mkpart", "data", filesystem, 8, 8 + size], ["resizepart", 1, -1]);
      expect(await bounds(disk)).toEqual([[1, 8, 512 - 33 / 2048]]);
      await setUp(disk, ["resizepart", 1, 8 + size]);
      const { stderr } = await machine.expectExit(3, { setup: on(disk, ["resizepart", 1, 7 + size]) });
      expect(stderr).toContain("would cut into");
      expect(await bounds(disk)).toEqual([[1, 8, 8 + size]]);
      expect(await machine.sh(`blockdev --getsize64 ${disk}p1`)).toBe(String(size * 2 ** 20));
      expect((await machine.probe(`${disk}p1`)).LABEL).toBe("data");
    },
  );

  test.for([
    [
      ["mkpart", "b", "none", 16, 40],
      3,
      "a partition from 16 MiB to 40 MiB overlaps partition 1 (1 MiB to 32 MiB)",
    ],
    [["mkpart", "b", "none", 32, 65], 8, "the disk is too small for a partition from 32 MiB to 65 MiB"],
    [["rm", 4], 3, "there is no partition 4; the disk has 1"],
  ])("%j is refused with its numbers", async ([step, status, message]) => {
    const disk = await machine.disk("64M");
    await setUp(disk, ["label", "gpt"], ["mkpart", "a", "none", 1, 32]);
    expect((await machine.expectExit(status, { setup: on(disk, step) })).stderr).toContain(
      `setup step 1 (${step[0]}): ${message}`,
    );
    expect(await bounds(disk)).toEqual([[1, 1, 32]]);
  });

  test("a disk may be named by a link, and not by one of its partitions", async () => {
    const disk = await machine.disk("64M");
    await machine.sh(`ln -sfn ${disk} by-id`);
    await machine.install({
      disks: { main: { path: `${machine.folder}/by-id` } },
      setup: on("@main", ["label", "gpt"], ["mkpart", "a", "none", 1, 32]),
    });
    expect(await bounds(disk)).toEqual([[1, 1, 32]]);
    const { stderr } = await machine.expectExit(3, { setup: on(`${disk}p1`, ["label", "gpt"]) });
    expect(stderr).toContain(`${disk}p1 is partition 1 of ${disk}, not a disk`);
  });

  test("an image file is made sparse, and a later recipe finds its partitions", async () => {
    const disks = { main: { image: "new/disk.img", size: "10GiB" } };
    await machine.install({ disks, setup: on("@main", ["label", "gpt"], ["mkpart", "a", "none", 1, 33]) });
    await machine.install({
      disks: { main: { image: "new/disk.img" } },
      setup: on("@main", ["format", 1, "ext2", "later"]),
    });
    const [bytes, blocks] = (await machine.sh("stat --format='%s %b' new/disk.img")).split(" ").map(Number);
    expect(bytes).toBe(10 * 2 ** 30);
    expect(blocks * 512).toBeLessThan(16 * 2 ** 20);
    expect((await machine.probe("--offset 1MiB new/disk.img")).LABEL).toBe("later");
  });
});
