import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { drive } from "../../utils/qemu.js";
import { BootedSystem, file, installAb, makeBaseImage, makeVersion } from "../support/ab-boot.ts";
import { describeLongBoot } from "../support/capabilities.ts";
import { debian, inChroot, on } from "../support/fixtures.ts";
import { renumberedGrub, withMajor } from "../support/grub.ts";
import { Guest, uefi } from "../support/guest.ts";

/** Where the power is cut, one boot after another: at which call in that boot, and the version that has started it. */
const CUTS = [
  [1, "grub-install --target=x86_64-efi", 2],
  [1, "efibootmgr .*--create-only", 2],
  [1, "efibootmgr .*--bootnext", 2],
  [1, "grub-install .*--no-bootsector", 3],
  [1, "efibootmgr .*--bootorder", 3],
  [1, "sync .*/boot/efi", 3],
  [4, "sync .*/boot/efi", 3],
  [1, "efibootmgr .*--delete-bootnum", 3],
];
/** Stands before a tool, and stops at the first of /var/cuts: before a sync, and after any other tool. */
const WRAPPER = `#!/bin/bash
tool=\${0##*/} PATH=/usr/sbin:/usr/bin
read -r nth pattern < /var/cuts
[[ $pattern && "$tool $*" =~ $pattern && $(echo >> /run/calls; wc -l < /run/calls) == "$nth" ]] || exec "$tool" "$@"
[[ $tool == sync ]] || "$tool" "$@"
sed -i 1d /var/cuts; sync --file-system /var
echo "cut here: $pattern" > /dev/console; exec sleep infinity`;
const CUTTING =
  // The init script would leave /usr/local out of the PATH.
  file(
    "usr/lib/systemd/system/abroot-bootloader.service.d/wrapped.conf",
    "[Service]\nExecStart=\nExecStart=installer update-bootloader --auto\nStandardOutput=journal+console",
  ) +
  file("var/cuts", CUTS.map(([nth, pattern]) => `${nth} ${pattern}`).join("\n")) +
  ["grub-install", "efibootmgr", "sync"]
    .map((tool) => file(`usr/local/sbin/${tool}`, WRAPPER, "755"))
    .join("");

/** The second disk gets the other builds of GRUB, and a folder of another system. */
const SECOND_ESP = [
  "mkdir /run/esp && mount /dev/sdb1 /run/esp",
  "grub-install --target=x86_64-efi --efi-directory=/run/esp --no-nvram --removable",
  "cp -r /boot/efi/EFI/linux /boot/efi/EFI/other",
  "sed -i 's/fs_uuid [^ ]*/fs_uuid 11111111-2222-4333-8444-555555555555/' /boot/efi/EFI/other/grub.cfg",
  "umount /run/esp",
  "grub-install --target=x86_64-efi --no-nvram --no-uefi-secure-boot --bootloader-id=plain",
];

describeLongBoot("updating shim and GRUB under UEFI", () => {
  const guest = new Guest();
  const { host } = guest;
  const LONG = { timeout: 60 * 60_000 };
  const pathOf = (name) => join(host.folder, name);
  const boot = (firmware = uefi(host.folder)) =>
    new BootedSystem(pathOf("sda.raw"), [...firmware, ...drive("second", pathOf("sdb.raw"), "virtio")]);
  const startedVersion = async ({ console }) => Number((await console.expect(/GNU GRUB +version (\d)/))[1]);

  async function upgradeTo(version, script) {
    await makeVersion(host, version, script);
    await host.sh(`${host.program} upgrade --disk sda.raw --from oci:payload/os:${version}`);
  }

  beforeAll(async () => {
    await host.sh(`mkdir payload; cp ${debian()}/root.squashfs payload/`);
    await guest.start({ firmware: "efi", disks: ["sda", "sdb"], size: "8G" });
    await installAb(
      guest,
      "--preset ab --firmware efi --disk /dev/sda --source /opt/root.squashfs",
      (recipe) => {
        const [{ disk }] = recipe.setup;
        const last = recipe.setup.at(-1).params;
        last[3] = 8000;
        const biosPartition = (number, start) => [
          ["mkpart", "grub", "none", start, start + 1],
          ["setflag", number, "bios_grub", true],
        ];
        recipe.setup.push(
          ...on(disk, ...biosPartition(6, 8000)),
          ...on(
            "/dev/sdb",
            ["label", "gpt"],
            ["mkpart", "EFI2", "fat32", 1, 101],
            ["setflag", 1, "esp", true],
            ...biosPartition(2, 101),
          ),
        );
        const bios = [disk, "/dev/sdb"].map((name) =>
          inChroot("grub-install", "/boot", name, "bios", "", false),
        );
        recipe.postInstallation.splice(-1, 0, ...bios, inChroot("shell", ...SECOND_ESP));
      },
    );
    await guest.powerOff();
    await makeBaseImage(host);
  }, LONG.timeout);
  afterAll(() => guest.close());

  test(
    "survives a power cut at each step, and ends on every ESP and boot sector that is its own",
    LONG,
    async () => {
      await upgradeTo("newer", renumberedGrub(withMajor(3)) + CUTTING);
      const system = boot();
      for (const [, pattern, version] of CUTS) {
        expect(await startedVersion(system), pattern).toBe(version);
        expect((await system.console.expect(/cut here: (.*)\n/, 900))[1]).toBe(pattern);
        await system.cutPower();
      }
      expect(await startedVersion(system)).toBe(3);
      expect(await system.logIn()).toBe("running");

      const found = await system.sh(`
      mkdir /run/esp; mount -o ro /dev/vda1 /run/esp
      grep -rla '${withMajor(2)}' /boot/efi /run/esp; umount /run/esp
      # fsck makes a file of the clusters that a cut has orphaned.
      ls --ignore='FSCK*.REC' /boot/efi /boot/efi/EFI | xargs
      efibootmgr | sed -n "s/^Boot$(efibootmgr | sed -n 's/^BootOrder: \\(....\\).*/\\1/p')\\* \\([^\\t]*\\).*/\\1/p; /trial/p"
      umount /boot/efi; fsck.fat -n /dev/sda1 > /dev/null; mount /boot/efi
      installer update-bootloader`);
      expect(found.split("\n")).toEqual([
        "/boot/efi/EFI/other/grubx64.efi",
        "/boot/efi: EFI /boot/efi/EFI: BOOT linux other plain",
        "linux",
        "No loader was changed.",
      ]);
      expect((await system.status()).bootloader).toMatchObject({ trial: null, failed: null });
      await system.sh("sync");
      await system.console.stop();

      // Without firmware entries, and under BIOS, the second disk comes first.
      await host.sh("mkdir blank; cp /usr/share/OVMF/OVMF_VARS_4M.fd blank/firmware-variables");
      for (const firmware of [uefi(pathOf("blank")), ["-machine", "graphics=off"]]) {
        const other = boot(firmware);
        expect(await startedVersion(other)).toBe(3);
        await other.console.expect(/Current State/);
        await other.console.stop();
      }
    },
  );

  test("one that hangs in its trial is dropped at the next start, and not tried again", LONG, async () => {
    const withoutMenu =
      "perl -pi -e 's/normal \\(memdisk\\)\\/grub.cfg/normal (memdisk)\\/lost.cfg/' usr/lib/grub/*/*.efi.signed";
    await upgradeTo("broken", renumberedGrub(withMajor(4)) + withoutMenu);
    const system = boot();
    expect(await system.logIn()).toBe("running");
    expect((await system.status()).bootloader.trial).toContain(withMajor(4));
    await system.reboot();
    expect(await startedVersion(system)).toBe(4);
    await system.console.expect(/grub> /);

    await system.cutPower();
    expect(await startedVersion(system)).toBe(3);
    expect(await system.logIn()).toBe("running");
    expect((await system.status()).bootloader).toMatchObject({
      trial: null,
      failed: expect.stringContaining(withMajor(4)),
    });
    expect(
      await system.sh("installer update-bootloader; efibootmgr | grep -c 'BootNext\\|trial' || true"),
    ).toMatch(/has failed its trial.*\n0$/);
  });
});
