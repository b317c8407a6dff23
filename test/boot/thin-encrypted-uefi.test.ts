import { readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { drive, Qemu } from "../../utils/qemu.js";
import { ALL, canRun } from "../support/capabilities.ts";
import { debian, inspect } from "../support/fixtures.ts";
import { Guest, uefi } from "../support/guest.ts";
import { PROJECT, quote } from "../support/machine.ts";
import { registryConfig, SKOPEO_COPY, startRegistry } from "../support/registry.ts";

const PASSPHRASE = `ex4mple $pa"ss\\ é'`;
const PASSWORD = `us3r:$(id) "q" \\ ü`;

describe.runIf(canRun("boot"))("recipes/thin-encrypted-uefi.json", () => {
  const guest = new Guest();
  const { folder } = guest.host;
  let result;
  let firmwareEntries;

  beforeAll(async () => {
    await guest.host.sh(`
      mkdir payload
      cp "$(command -v docker-registry)" payload/
      tar --create --numeric-owner --xattrs --xattrs-include='*' --directory=${debian()}/root . > layer.tar
      umoci init --layout image
      umoci new --image image:v1
      umoci raw add-layer --image image:v1 layer.tar`);
    const registry = await startRegistry(join(folder, "payload"));
    await guest.host
      .sh(`${SKOPEO_COPY} oci:image:v1 docker://${registry.host}/debian:v1`)
      .finally(registry.stop);

    await guest.start({ firmware: "efi", size: "24G", disks: ["sda"] });
    await guest.sh("cat > registry.yml", registryConfig("/opt/registry", 5000));
    await guest.sh(`
      /opt/docker-registry serve registry.yml &> registry.log &
      for _ in {1..120}; do (: </dev/tcp/127.0.0.1/5000) 2>/dev/null && break; sleep 1; done`);
    result = await guest.install(readFileSync(join(PROJECT, "recipes/thin-encrypted-uefi.json"), "utf8"), {
      flags: "-vv",
      before: `DISK_PASSPHRASE=${quote(PASSPHRASE)} USER_PASSWORD=${quote(PASSWORD)}`,
    });

    firmwareEntries = await guest.sh("efibootmgr --verbose");
    await guest.powerOff();
  });
  afterAll(() => guest.close());

  async function bootAndLogIn() {
    const machine = new Qemu([
      ...uefi(folder),
      ...drive("disk", join(folder, "sda.raw"), "scsi", { snapshot: true }),
    ]);
    onTestFinished(() => machine.stop());
    await machine.expect(/passphrase for disk/i);
    machine.type(`${PASSPHRASE}\n`);
    expect(await machine.logIn("owner", PASSWORD)).toBe("workstation login: ");
    return machine;
  }

  test("installs without a warning, and shows no secret", () => {
    expect(result.stderr).not.toContain("installer: warning");
    for (const secret of ["ex4mple", "us3r"]) expect(result.stdout + result.stderr).not.toContain(secret);
  });

  test("adds a firmware entry for shim", () => {
    expect(firmwareEntries).toMatch(/\* workstation\tHD\(1,GPT,.*\\EFI\\workstation\\shimx64\.efi/);
  });

  test("boots under UEFI, unlocks /var, and the user has the recipe's settings", async () => {
    const machine = await bootAndLogIn();
    expect(machine.screen).toMatch(/starting Boot\w+ "workstation"/);
    expect(await machine.ask("findmnt -no SOURCE /")).toBe("/dev/mapper/system-root--a");
    expect(await machine.ask("lsblk -rno TYPE,MOUNTPOINT | grep /var")).toBe("crypt /var");
    expect(await machine.ask("findmnt -no FSTYPE /boot/efi")).toBe("vfat");
    expect(await machine.ask("echo $LANG; date -d 2024-03-04 '+%A %Z'")).toBe("de_DE.UTF-8\nMontag CET");
    expect(await machine.ask("timedatectl show --property=Timezone --value")).toBe("Europe/Berlin");
    expect(await machine.ask("ls /var/storage")).toBe("blobs\nindex.json\noci-layout");
    expect(await machine.ask("systemctl is-system-running --wait")).toBe("running");
    // The key that is Y on an American keyboard is Z in the kernel's own table.
    const dumpKeys = `printf '%s\\n' ${quote(PASSWORD)} | sudo -S dumpkeys 2>/dev/null`;
    expect(await machine.ask(`${dumpKeys} | grep -m1 '^keycode  21 '`)).toMatch(/= \+?(z|U\+007a)\b/);
  });

  test("the initramfs has the keyboard layout, though that step comes after it is made", async () => {
    const keymap = await inspect(
      guest.host,
      { boot: 2 },
      "zstd -dc boot/initrd.img-* | busybox cpio -id 'etc/console-setup/*' 2>/dev/null; zcat -f etc/console-setup/*.kmap* | grep -m1 '^keycode 21 ' || true",
      "sda.raw",
    );
    expect(keymap).toMatch(/^keycode 21 = \+?U\+007a /);
  });

  test.runIf(ALL)("boots through the fallback loader once the firmware has forgotten the entry", async () => {
    await guest.host.sh("cp /usr/share/OVMF/OVMF_VARS_4M.fd firmware-variables");
    const machine = await bootAndLogIn();
    expect(machine.screen).not.toMatch(/starting Boot\w+ "workstation"/);
  });
});
