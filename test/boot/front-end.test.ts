import { readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { drive, Qemu } from "../../utils/qemu.js";
import { BootedSystem } from "../support/ab-boot.ts";
import { describeLongBoot } from "../support/capabilities.ts";
import { makeFrontEndImage, makeFrontEndUpdate, writeHostFiles } from "../support/front-end.ts";
import { Guest, uefi, WITH_NVME } from "../support/guest.ts";
import { quote } from "../support/machine.ts";

const corpus = process.env.INSTALLER_CORPUS;
/** An initramfs is made under emulation, and two boots follow. */
const UPGRADE = { timeout: 60 * 60_000 };

/** udev loads the disk's driver, so what comes before that came before any volume group's activation. */
async function expectDeviceMapperBeforeDisks(system) {
  const loaded = await system.sh("dmesg | grep -o -e 'device-mapper: ioctl: [0-9]' -e 'Virtio SCSI HBA'");
  expect(loaded).toMatch(/^device-mapper.*\nVirtio SCSI HBA$/);
}

describeLongBoot(
  "the graphical installer's recipes, through albius",
  () => {
    const guest = new Guest();
    const { folder } = guest.host;
    let digest;

    beforeAll(async () => {
      await makeFrontEndImage(guest.host);
      digest = JSON.parse(await guest.host.sh("cat payload/image/index.json")).manifests[0].digest;
      await makeFrontEndUpdate(guest.host);
      await guest.start({ firmware: "efi", size: "40G", disks: WITH_NVME });
      await writeHostFiles(guest);
      await guest.sh("ln -s /opt/dist/installer.js /usr/bin/albius");
      guest.program = "albius";
    });
    afterAll(() => guest.close());

    function install(name, disk) {
      const recipe = readFileSync(join(corpus, "front-end", `${name}.json`), "utf8");
      return guest.install(
        recipe.replace("ghcr.io/vanilla-os/desktop:main", "oci:/opt/image:v1").replaceAll("/dev/sda", disk),
      );
    }

    async function expectInstalled(varDevice) {
      await guest.sh("vgchange --activate y --monitor n; udevadm settle");
      const found = await guest.withMounted(
        { a: "/dev/vos-root/root-a", b: "/dev/vos-root/root-b", var: varDevice, init: "/dev/vos-root/init" },
        `cat a/abimage.abr var/lib/abroot/etc/vos-a/hostname var/log/called
       readlink a/home; stat -c %u var/home/vanilla; cat b/.oci_digest; echo
       ls var/lib/abroot/storage init/vos-a | sed 's/-[0-9].*//' | xargs`,
      );
      expect(found.split("\n")).toEqual([
        `{"digest": "${digest}", "image": "test"}`,
        ...["vanilla", "lpkg --unlock", "lpkg --lock", "ssh-keygen -A", "var/home", "1200", digest],
        "init/vos-a: System.map abroot.cfg config initrd.img vmlinuz var/lib/abroot/storage: blobs index.json oci-layout",
      ]);
    }

    async function erase(disk) {
      await guest.sh(`vgremove --force --quiet vos-root vos-var 2>/dev/null || true; wipefs --all ${disk}`);
    }

    test("whole-disk installs, and boots under UEFI", async () => {
      const { stderr } = await install("whole-disk", "/dev/sda");
      expect(stderr).toContain("Setup [1/21]: label\n");
      expect(stderr).toContain("Post-installation [20/20]: shell\n");
      await guest.host.sh("mkdir copy; cp --sparse=always sda.raw firmware-variables copy/");
      await expectInstalled("/dev/vos-var/var");

      const machine = new Qemu([
        ...uefi(join(folder, "copy")),
        ...drive("disk", join(folder, "copy/sda.raw"), "scsi"),
      ]);
      onTestFinished(() => machine.stop());
      expect(await machine.logIn("vanilla", "vanilla")).toBe("vanilla login: ");
      expect(await machine.ask("findmnt -no SOURCE /")).toBe("/dev/mapper/vos--root-root--a");
      expect(await machine.ask("id -nG; echo $LANG")).toMatch(/^vanilla sudo .*lpadmin.*\nen_US.UTF-8$/);
    });

    test("whole-disk upgrades, boots the new root, and rolls back", UPGRADE, async () => {
      await guest.withMounted(
        { var: "/dev/vos-var/var" },
        "echo console=ttyS0 quiet > var/lib/abroot/etc/vos-a/abroot/kargs",
      );
      await guest.sh("node /opt/dist/installer.js upgrade --disk /dev/sda --from oci:/opt/image:v2");
      await guest.host.sh("cp --sparse=always sda.raw firmware-variables copy/");

      const system = new BootedSystem(join(folder, "copy/sda.raw"), uefi(join(folder, "copy")));
      expect(await system.logIn("vanilla", "vanilla")).toBe("running");
      expect(await system.sh("findmnt -no LABEL /; cat /usr/share/version; hostname")).toBe(
        "vos-b\nv2\nvanilla",
      );
      expect(await system.status()).toMatchObject({ present: "vos-b", default: "vos-b", trial: false });
      await expectDeviceMapperBeforeDisks(system);
      await system.sh("installer rollback");
      await system.reboot();
      await system.logIn("vanilla", "vanilla");
      expect(await system.sh("findmnt -no LABEL /")).toBe("vos-a");
      await expectDeviceMapperBeforeDisks(system);
    });

    test("reinstall replaces that system", async () => {
      const uuid = () => guest.sh("vgs --noheadings -o vg_uuid vos-root");
      const before = await uuid();
      await install("reinstall", "/dev/sda");
      expect(await uuid()).not.toBe(before);
      await expectInstalled("/dev/vos-var/var");
    });

    test("manual-keep-efi-and-var keeps what those hold", async () => {
      await erase("/dev/sda");
      await guest.sh(
        "sfdisk --quiet /dev/sdb; udevadm settle; mkfs.fat -F32 /dev/sdb1; mkfs.btrfs -q /dev/sdb7",
        "label: gpt\n,512M\n,16M\n,64M\n,64M\n,1G\n,23G\n,\n",
      );
      const kept = { esp: "/dev/sdb1", var: "/dev/sdb7" };
      await guest.withMounted(
        kept,
        "mkdir -p esp/EFI/other; echo theirs | tee esp/EFI/other/loader var/data",
      );
      await install("manual-keep-efi-and-var", "/dev/sdb");
      expect(await guest.withMounted(kept, "cat esp/EFI/other/loader var/data")).toBe("theirs\ntheirs");
      await expectInstalled("/dev/sdb7");
    });

    test("whole-disk-encrypted-nvme opens with its passphrase", async () => {
      await erase("/dev/sdb");
      await install("whole-disk-encrypted-nvme", "/dev/nvme0n1");
      await guest.sh(`
      vgchange --activate y --monitor n
      printf %s ${quote('ex4mple $pa"ss\\ é')} | cryptsetup open --key-file=- /dev/vos-var/var test-var`);
      await expectInstalled("/dev/mapper/test-var");
    });
  },
  Boolean(corpus),
);
