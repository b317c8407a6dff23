import { beforeAll, describe, expect, test } from "vitest";
import { ALL, canRun } from "../support/capabilities.ts";
import { inChroot, makeTinyRoot, on, squashfs } from "../support/fixtures.ts";
import { useGuest, WITH_NVME } from "../support/guest.ts";
import { raidSuperblock } from "../support/raid.ts";

describe.runIf(canRun("guest"))("devices, on a machine with BIOS", () => {
  const guest = useGuest({ size: "1G", disks: [...WITH_NVME, "mmcblk0"] });
  const install = (setup, root) =>
    guest.install({ setup, mountpoints: [{ partition: root, target: "/" }], installation: squashfs() });
  const holdsImage = (device) => guest.withMounted({ r: device }, "ls r/bin/busybox");

  beforeAll(() => makeTinyRoot(guest, "touch bin/grub-install"));

  test("an SD card, beside an inactive RAID member and a disk that cannot be read", async () => {
    const [member, broken] = [await guest.disk(), await guest.disk()];
    const superblock = raidSuperblock("inactive", 4096, 2 ** 29).toString("base64");
    await guest.sh(`
      base64 -d <<< ${superblock} | dd of=${member} bs=4096 seek=1 conv=notrunc,fsync status=none
      udevadm settle; echo offline > /sys/block/${broken.slice(5)}/device/state; ! head -c1 ${broken} 2>/dev/null`);
    try {
      expect((await guest.probe(member)).TYPE).toBe("linux_raid_member");
      const card = "/dev/mmcblk0";
      await install(
        on(
          card,
          ["label", "gpt"],
          ["mkpart", "root", "ext4", 1, 65],
          ["mkpart", "", "none", 65, 97],
          ["vgcreate", "test-card", [`${card}p2`]],
        ),
        `${card}p1`,
      );
      expect(await holdsImage(`${card}p1`)).toBe("r/bin/busybox");
    } finally {
      await guest.sh(`echo running > /sys/block/${broken.slice(5)}/device/state`);
    }
  });

  test("disks lists each kind of disk, the running system's as such, and the volumes on them", async () => {
    const disk = await guest.disk();
    await guest.sh(
      `vgcreate -q test-listed ${disk}; lvcreate -q -L 8 -n swap test-listed; mkswap -q /dev/test-listed/swap; swapon /dev/test-listed/swap`,
    );
    const { disks, volumeGroups } = JSON.parse(await guest.sh(`${guest.program} disks --json`));
    const swap = "/dev/mapper/test--listed-swap";
    expect(Object.fromEntries(disks.map((entry) => [entry.device, entry]))).toMatchObject({
      "/dev/nvme0n1": {
        model: "QEMU NVMe Ctrl",
        serial: "nvme0n1",
        transport: "nvme",
        sectorSize: 4096,
        size: 2 ** 30,
        removable: false,
        inUse: false,
      },
      "/dev/mmcblk0": { transport: "mmc", removable: true },
      "/dev/vda": {
        transport: "virtio",
        uses: [{ kind: "system", reason: "holds / of the running system" }],
      },
      [disk]: {
        model: "QEMU HARDDISK",
        transport: "scsi",
        content: { type: "LVM2_member", volumeGroup: "test-listed" },
        uses: [
          { kind: "swap", device: swap },
          { kind: "open", device: swap },
        ],
      },
    });
    expect(volumeGroups).toContainEqual(expect.objectContaining({ name: "test-listed", devices: [disk] }));
  });

  test("a disk by its ID, and a partition by a link that is not there yet", async () => {
    const disk = await guest.disk("1G", 4096);
    const link = await guest.sh("ls /dev/disk/by-id/nvme-QEMU* | head -1");
    await install(on(link, ["label", "gpt"], ["mkpart", "root", "ext4", 1, 65]), `${link}-part1`);
    expect(await holdsImage(`${disk}p1`)).toBe("r/bin/busybox");
  });

  test.runIf(ALL)(
    "udev is stuck, and the first thing to wait for it is the removal of an active volume",
    async () => {
      const disk = await guest.disk();
      await guest.sh(`vgcreate -q test-old ${disk}; lvcreate -q -L 8 -n old test-old; udevadm settle`);
      await guest.sh("udevadm control --stop-exec-queue");
      try {
        const { stderr } = await install(
          on(
            disk,
            ["label", "gpt"],
            ["mkpart", "", "none", 1, -1],
            ["vgcreate", "test-stuck", [`${disk}1`]],
            ["lvcreate", "root", "test-stuck", "linear", 64],
            ["lvm-format", "test-stuck/root", "ext4"],
          ),
          "/dev/test-stuck/root",
        );
        expect(stderr).toContain("warning: udev has not caught up");
      } finally {
        await guest.sh("udevadm control --start-exec-queue; udevadm settle");
      }
      await guest.sh("vgchange -qay test-stuck");
      expect(await holdsImage("/dev/test-stuck/root")).toBe("r/bin/busybox");
    },
  );

  test("LVM on LUKS that the user opened stays open, when the recipe only formats one volume", async () => {
    const disk = await guest.disk();
    await guest.sh(`
      echo pw | cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 ${disk}; echo pw | cryptsetup open ${disk} by-hand
      vgcreate -q test-hand /dev/mapper/by-hand; for name in root home; do lvcreate -qy -L 64 -n $name test-hand; done
      mkfs.ext4 -q /dev/test-hand/home; mkdir -p home; mount /dev/test-hand/home home`);
    const held = await guest.heldResources();
    await install([{ operation: "lvm-format", params: ["test-hand/root", "ext4"] }], "/dev/test-hand/root");
    expect(await guest.heldResources()).toEqual(held);
    expect(await guest.sh("findmnt -no SOURCE home")).toBe("/dev/mapper/test--hand-home");
    const { stdout } = await guest.expectExit(
      0,
      { setup: on(disk, ["label", "gpt"]) },
      { flags: "plan --json" },
    );
    expect(JSON.parse(stdout).destroys.map(({ device, type }) => `${device} ${type}`)).toEqual([
      "/dev/test-hand/home ext4",
      "/dev/test-hand/root ext4",
    ]);
  });

  test("a firmware entry is refused before the first write", async () => {
    const disk = await guest.disk();
    const { stderr } = await guest.expectExit(8, {
      setup: on(
        disk,
        ["label", "gpt"],
        ["mkpart", "root", "ext4", 1, 65],
        ["mkpart", "efi", "fat32", 65, 129],
      ),
      mountpoints: [
        { partition: `${disk}1`, target: "/" },
        { partition: `${disk}2`, target: "/boot/efi" },
      ],
      installation: squashfs(),
      postInstallation: [inChroot("grub-install", "/boot", disk, "efi", "os", false)],
    });
    expect(stderr).toContain("this machine was started with BIOS, not UEFI");
    expect(stderr).toContain(`${disk}2 lacks the esp flag`);
    await guest.sh(`cmp --bytes=1M ${disk} /dev/zero`);
  });

  test("the running system's own disk is refused", async () => {
    const own = await guest.sh("findmnt -no SOURCE /");
    const { stderr } = await guest.expectExit(8, { setup: on(own, ["label", "gpt"]) }, { flags: "plan" });
    expect(stderr).toContain(`${own} holds / of the running system`);
  });
});
