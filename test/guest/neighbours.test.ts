import { beforeAll, expect, test } from "vitest";
import { describeLongGuest } from "../support/capabilities.ts";
import { BOOT_CHAIN, inChroot, makeTinyRoot, on, squashfs } from "../support/fixtures.ts";
import { useGuest } from "../support/guest.ts";

// Always in a guest, since `match` could pick a disk of this machine.
describeLongGuest("a plan protects what is there already", () => {
  const guest = useGuest({ sizes: { sdb: "6G" } });
  const plan = (recipe) => guest.run(recipe, { flags: "plan" });
  const stub = (name) => `echo '#!/bin/sh' > bin/${name}; chmod +x bin/${name}`;

  beforeAll(async () => {
    await makeTinyRoot(guest, `${BOOT_CHAIN}; ${stub("grub-install")}`);
    await makeTinyRoot(guest, `${stub("update-initramfs")}; touch boot/vmlinuz-1`, "bare");
  });

  async function diskWith(table, script) {
    const disk = await guest.disk();
    await guest.sh(`disk=${disk}; sfdisk --quiet $disk; udevadm settle; ${script}`, table);
    return disk;
  }

  test("match passes over a disk that the recipe names, and refuses one that is in use", async () => {
    await guest.sh("mkfs.ext4 -qF /dev/sdb 64M; mkdir -p used");
    const recipe = {
      disks: { main: { match: { transport: "scsi", choose: "largest" } } },
      setup: on("@main", ["label", "gpt"], ["mkpart", "root", "ext4", 1, 65]),
    };
    const { stdout, stderr } = await plan({
      ...recipe,
      mountpoints: [
        { partition: "@main:1", target: "/" },
        { partition: "/dev/sdb", target: "/home" },
      ],
      installation: squashfs(),
    });
    expect(stdout, stderr).toMatch(/^Disk \/dev\/sda/);
    expect(stdout).toContain("No existing data will be destroyed");

    await guest.sh("mount /dev/sdb used");
    const refused = await plan(recipe);
    await guest.sh("umount used");
    expect(refused.stderr).toMatch(/\/dev\/sdb matches, and this machine uses it for \S+\/used/);
    expect(refused.status).toBe(8);
  });

  test("a neighbour's loader is not replaced, but that of the system that goes is", async () => {
    const disk = await diskWith(
      "label: gpt\n,40M,U\n,32M\n,32M\n",
      `mkfs.vfat \${disk}1; mkfs.ext4 -q \${disk}2; mkdir -p esp; mount \${disk}1 esp; mkdir -p esp/EFI/BOOT
       echo "search.fs_uuid $(blkid -po value -s UUID \${disk}2) root" > esp/EFI/BOOT/grub.cfg; umount esp`,
    );
    const into = (number) =>
      plan({
        setup: on(disk, ["format", number, "ext4"]),
        mountpoints: [
          { partition: `${disk}${number}`, target: "/" },
          { partition: `${disk}1`, target: "/boot/efi" },
        ],
        installation: squashfs(),
        postInstallation: [inChroot("grub-install", "/boot", disk, "efi", "second", true)],
      });
    const [beside, instead] = [await into(3), await into(2)];
    expect(beside.stderr).toContain(`/EFI/BOOT on ${disk}1 starts the system on ${disk}2`);
    expect(instead.stdout + instead.stderr).toContain(`the loader in /EFI/BOOT on ${disk}1 is replaced`);
    expect([beside.status, instead.status]).toEqual([3, 0]);
  });

  test("a logical partition is checked under the number that it has before the steps", async () => {
    const disk = await diskWith(
      "label: dos\n1M,200M,5\n2M,32M\n35M,64M\n",
      `mkfs.ext4 -q \${disk}5; mkfs.ext4 -q \${disk}6; debugfs -w -R 'ssv state 0' \${disk}6`,
    );
    const { status, stderr } = await plan({ setup: on(disk, ["rm", 5], ["resizepart", 5, "+32MiB"]) });
    expect(stderr).toContain("it is dirty");
    expect(status).toBe(8);
  });

  test("the passphrase of a logical volume is tried, or the plan says that it was not", async () => {
    const disk = await diskWith(
      "label: gpt\n,96M\n",
      `vgcreate -q old \${disk}1; lvcreate -qy -n home -L 32 old
       printf right | cryptsetup luksFormat -q --pbkdf=pbkdf2 --pbkdf-force-iterations=1000 /dev/old/home -`,
    );
    const recipe = { setup: on(disk, ["luks-open", "/dev/old/home", "wrong"]) };
    expect((await plan(recipe)).stderr).toContain("the passphrase does not open");
    await guest.sh("udevadm settle; vgchange -qan old");
    const { stdout, stderr } = await plan(recipe);
    expect(stdout + stderr).toContain("its passphrase is not tried");
  });

  test("an image that could not open its root is refused", async () => {
    const disk = await guest.disk();
    const { status, stderr } = await plan({
      setup: on(
        disk,
        ["label", "gpt"],
        ["mkpart", "system", "luks-none", 1, 201, "sesame"],
        ["pvcreate", `${disk}1`],
        ["vgcreate", "inner", [`${disk}1`]],
        ["lvcreate", "root", "inner", "linear", "100%FREE"],
        ["lvm-format", "inner/root", "ext4"],
      ),
      mountpoints: [{ partition: "/dev/inner/root", target: "/" }],
      installation: squashfs("bare.squashfs"),
    });
    for (const how of ["on LVM", "encrypted"]) {
      expect(stderr).toContain(`boot from a root that is ${how}`);
    }
    expect(status).toBe(4);
  });
});
