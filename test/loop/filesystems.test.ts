import { describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import { on, useLocalMachine } from "../support/fixtures.ts";

describe.runIf(canRun("loop"))("filesystems", () => {
  const machine = useLocalMachine();
  const setUp = (disk, ...steps) => machine.install({ setup: on(disk, ...steps) });
  const blankPartition = async (sectorSize) => {
    const disk = await machine.disk("514M", sectorSize);
    await machine.sh(`echo 'label: gpt\n,' | sfdisk --quiet ${disk}; partx --update ${disk}`);
    return [disk, `${disk}p1`];
  };

  test.for([
    ["btrfs", { TYPE: "btrfs" }, 254],
    ["ext2", { TYPE: "ext2" }, 16],
    ["ext3", { TYPE: "ext3" }, 16],
    ["ext4", { TYPE: "ext4" }, 16],
    ["fat16", { TYPE: "vfat", VERSION: "FAT16" }, 11],
    ["fat32", { TYPE: "vfat", VERSION: "FAT32" }, 11],
    ["linux-swap", { TYPE: "swap" }, 15],
    ["ntfs", { TYPE: "ntfs" }, 128],
    ["reiserfs", { TYPE: "reiserfs" }, 16],
    ["udf", { TYPE: "udf" }, 126],
    ["xfs", { TYPE: "xfs" }, 12],
  ])(
    "format makes %s with its longest label, and setlabel changes only that",
    async ([filesystem, expected, limit]) => {
      const [disk, device] = await blankPartition();
      const label = "a b".padEnd(limit, "x");
      const readLabel = () => machine.sh(`blkid -p -o value -s LABEL ${device}`);
      await setUp(disk, ["format", 1, filesystem, label]);
      const made = await machine.probe(device);
      expect(made).toMatchObject(expected);
      // blkid cuts the label of NTFS short.
      expect(filesystem === "ntfs" ? await machine.sh(`ntfslabel ${device}`) : await readLabel()).toBe(label);
      const renamed = filesystem === "ntfs" ? "new_$(id)" : "-new_$(id)";
      await setUp(disk, ["setlabel", "1", renamed]);
      expect(await machine.probe(device)).toMatchObject({
        ...expected,
        UUID: made.UUID,
        LABEL: renamed,
      });
    },
  );

  test("setlabel keeps the data", async () => {
    const [disk, device] = await blankPartition();
    await machine.sh(`mkdir -p kept; echo precious > kept/file; mkfs.ext4 -q -d kept ${device}`);
    await setUp(disk, ["setlabel", 1, "renamed"]);
    expect(await machine.withMounted({ m: device }, "cat m/file")).toBe("precious");
  });

  test("format on a former LUKS partition leaves one signature", async () => {
    const [disk, device] = await blankPartition();
    await machine.sh(
      `cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 ${device} -`,
      "old",
    );
    await setUp(disk, ["format", 1, "linux-swap"]);
    expect(await machine.sh(`wipefs --no-act --noheadings --output TYPE ${device}`)).toBe("swap");
  });

  test("FAT32 on 4096-byte sectors has the clusters that firmware expects of it", async () => {
    const [disk, device] = await blankPartition(4096);
    await setUp(disk, ["format", 1, "fat32"]);
    const [, clusters] = /(\d+) data clusters/.exec(await machine.sh(`fsck.fat -nv ${device}`));
    expect(Number(clusters)).toBeGreaterThanOrEqual(65525);
  });

  test("an ESP too small for FAT32 on 4096-byte sectors becomes a proper FAT16", async () => {
    const disk = await machine.disk("128M", 4096);
    const { stderr } = await setUp(disk, ["label", "gpt"], ["mkpart", "efi", "fat32", 1, 101]);
    expect(stderr).toContain("so it gets FAT16");
    expect(await machine.sh(`fsck.fat -nv ${disk}p1`)).toMatch(/16 bit entries.* 25\d{3} data clusters/s);
  });

  test("mkpart shortens the label that FAT takes from a long name, and says so", async () => {
    const disk = await machine.disk("64M");
    const { stderr } = await setUp(
      disk,
      ["label", "gpt"],
      ["mkpart", "EFI system partition", "fat16", 1, -1],
    );
    expect(stderr).toContain('the label will be "EFI system"');
    expect((await machine.probe(`${disk}p1`)).LABEL).toBe("EFI system");
    expect(await machine.partitions(disk)).toMatchObject([{ name: "EFI system partition" }]);
  });
});
