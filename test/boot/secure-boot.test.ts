import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { BootedSystem, file, installAb, makeBaseImage, makeVersion } from "../support/ab-boot.ts";
import { describeLongBoot } from "../support/capabilities.ts";
import { debian } from "../support/fixtures.ts";
import { Guest, OVMF } from "../support/guest.ts";
import { secureFirmware } from "../support/secure-boot.ts";

const LONG = { timeout: 60 * 60_000 };
const MODINFO = "usr/lib/grub/x86_64-efi/modinfo.sh";

describeLongBoot("shim and the signed GRUB, under Secure Boot with Microsoft's keys", () => {
  const guest = new Guest();
  const { host } = guest;
  const pathOf = (name) => join(host.folder, name);

  async function boot(disk) {
    await host.sh(`cp -n ${OVMF}/OVMF_VARS_4M.ms.fd ${disk}-variables`);
    return new BootedSystem(pathOf(`${disk}.raw`), secureFirmware(pathOf(`${disk}-variables`)));
  }

  async function expectEnforced(system) {
    expect(await system.logIn()).toBe("running");
    expect(await system.sh("dmesg | grep -i 'secure boot'")).toContain("Secure boot enabled");
  }

  beforeAll(async () => {
    await host.sh(`mkdir payload; cp ${debian()}/root.squashfs payload/`);
    await guest.start({ firmware: "efi", disks: ["sda", "sdb"], size: "6G" });
    await installAb(guest, "--preset ab --disk /dev/sda --source /opt/root.squashfs");
    await installAb(guest, "--preset single --disk /dev/sdb --source /opt/root.squashfs", (recipe) => {
      // As for an image file.
      recipe.postInstallation.find(({ operation }) => operation === "grub-install").params[4] = true;
    });
    await guest.powerOff();
    await makeBaseImage(host);
  }, LONG.timeout);
  afterAll(() => guest.close());

  test("the preset single starts from the fallback loader", async () => {
    await expectEnforced(await boot("sdb"));
  });

  test("the preset ab goes through a fallback, an upgrade and an update of its loader", LONG, async () => {
    async function upgradeAndBoot(version, script) {
      await makeVersion(host, version, script);
      await host.sh(`${host.program} upgrade --disk sda.raw --from oci:payload/os:${version}`);
      return boot("sda");
    }
    // shim refuses this kernel, since it no longer has its signature's content.
    const changedKernel = `install -D ${debian()}/vmlinuz $kernel
      printf changed | dd of=$kernel bs=1 seek=3000000 conv=notrunc status=none`;
    const first = await upgradeAndBoot("changed", changedKernel);
    await first.console.expect(/bad shim signature/);
    await expectEnforced(first);
    expect(await first.status()).toMatchObject({ secureBoot: "enforcing", fallback: { root: "vos-b" } });
    await first.sh("sync");
    await first.console.stop();

    // Only the modules say that they are newer, so that the program keeps its signature.
    const newerGrub = `${file(MODINFO, "")}sed 's/^grub_package_version="2/grub_package_version="3/' ${debian()}/root/${MODINFO} > ${MODINFO}`;
    const system = await upgradeAndBoot("v2", newerGrub);
    await expectEnforced(system);
    expect(await system.status()).toMatchObject({
      default: "vos-b",
      trial: false,
      bootloader: { trial: expect.stringContaining("GRUB 3") },
    });
    await system.reboot();
    await expectEnforced(system);
    expect((await system.status()).bootloader).toMatchObject({
      trial: null,
      result: expect.stringContaining("has passed its trial"),
    });
    await system.reboot();
    await expectEnforced(system);
  });
});
