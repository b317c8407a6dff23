import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { drive, Qemu } from "../../utils/qemu.js";
import { describeLongBoot } from "../support/capabilities.ts";
import { debian, useLocalMachine } from "../support/fixtures.ts";
import { Guest, uefi } from "../support/guest.ts";

const SECRETS = "DISK_PASSPHRASE=open-sesame USER_PASSWORD=let-me-in";

const OTHER_FIRMWARE =
  "installer: warning: the system may not boot: it has a loader only for BIOS, and this machine was started with UEFI";

async function installPreset(machine, flags, warnings = []) {
  const recipe = await machine.sh(
    `${machine.program} new --user ada --kernel-arguments 'console=ttyS0 quiet' ${flags}`,
  );
  const { stderr } = await machine.install(recipe, { before: SECRETS });
  expect(stderr.match(/installer: warning.*/g) ?? []).toEqual(warnings);
}

/** Boots a disk, and gives the label of what is on / and on /home. */
async function bootedLabels(file, firmware, encrypted) {
  const machine = new Qemu([...firmware, ...drive("disk", file, "scsi", { snapshot: true })]);
  onTestFinished(() => machine.stop());
  if (encrypted) {
    await machine.expect(/(passphrase for|unlock) disk/i);
    machine.type("open-sesame\n");
  }
  await machine.logIn("ada", "let-me-in");
  return machine.ask("findmnt -no LABEL /; findmnt -no LABEL -T $HOME");
}

describeLongBoot("the presets of installer new boot", () => {
  const host = useLocalMachine();

  test.for([
    ["single", "root\nroot"],
    ["two-roots", "root-a\nhome"],
  ])("%s, in an image file for BIOS", async ([preset, labels]) => {
    await installPreset(
      host,
      `--preset ${preset} --firmware bios --disk disk.img --size 5GiB --source ${debian()}/root.squashfs`,
    );
    expect(await bootedLabels(join(host.folder, "disk.img"), [], false)).toBe(labels);
  });

  describe("on a disk", () => {
    const guest = new Guest();
    const { folder } = guest.host;

    beforeAll(async () => {
      await guest.host.sh(`mkdir payload; cp ${debian()}/root.squashfs payload/`);
      await guest.start({ firmware: "efi", size: "6G", disks: ["sda"] });
    });
    afterAll(() => guest.close());

    test.for([
      ["single --encrypt", "efi", "root\nroot"],
      ["two-roots --encrypt", "efi", "root-a\nhome"],
      ["thin-encrypted", "efi", "root-a\nhome"],
      ["thin-encrypted", "bios", "root-a\nhome"],
    ])("%s, for %s", async ([preset, firmware, labels]) => {
      await installPreset(
        guest,
        `--preset ${preset} --firmware ${firmware} --disk /dev/sda --source /opt/root.squashfs`,
        firmware === "bios" ? [OTHER_FIRMWARE] : [],
      );
      await guest.host.sh("mkdir -p copy; cp --sparse=always sda.raw firmware-variables copy/");
      const copy = join(folder, "copy");
      expect(await bootedLabels(join(copy, "sda.raw"), firmware === "efi" ? uefi(copy) : [], true)).toBe(
        labels,
      );
    });
  });
});
