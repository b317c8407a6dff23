import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { drive, Qemu } from "../../utils/qemu.js";
import { abRecipe, useAbSystem } from "../support/ab.ts";
import { ALL, canRun } from "../support/capabilities.ts";
import { describeReleases, usePrograms } from "../support/compatibility/releases.ts";
import { inChroot, oci, on } from "../support/fixtures.ts";
import { biosGrub, withMajor } from "../support/grub.ts";

describe.runIf(canRun("boot"))("updating GRUB for BIOS", () => {
  const system = useAbSystem();
  const { machine } = system;

  beforeAll(async () => {
    for (const major of [2, 3, 4, 5]) {
      await system.build(`grub${major}`, biosGrub(withMajor(major)));
    }
  });

  async function install(table, root = 48) {
    const steps = [inChroot("grub-install", "/boot", "@main", "bios", "", false)];
    const recipe = abRecipe(oci("oci:image:grub2"), { steps, sizes: { boot: 64, root, shared: 96 } });
    recipe.setup[0].params = [table];
    if (table === "gpt") {
      const start = recipe.disks.main.size++ - 1;
      recipe.setup.push(
        ...on("@main", ["mkpart", "grub", "none", start, start + 1], ["setflag", 5, "bios_grub", true]),
      );
    }
    await machine.sh("rm -f disk.img");
    await machine.install(recipe);
  }

  async function upgradeTo(major) {
    await system.run(`upgrade --force --from oci:image:grub${major}`);
    await system.note("good");
  }

  /** The major version above the A/B menu, when the disk is started. */
  async function startedVersion(image = "disk.img") {
    const disk = drive("disk", join(machine.folder, image), "virtio", { snapshot: true });
    const qemu = new Qemu(["-machine", "graphics=off", ...disk]);
    try {
      const [, major] = await qemu.expect(/GNU GRUB +version (\d)[\s\S]*Current State/, 120);
      return Number(major);
    } finally {
      await qemu.stop();
    }
  }

  test("only a healthy root's newer one is installed, by the write of one sector, and old ones are pruned", async () => {
    await install("gpt");
    await system.run("upgrade --from oci:image:grub3");
    expect((await system.run("update-bootloader", { status: 8 })).stderr).toContain(
      "not yet had a healthy boot",
    );
    await system.note("good");
    await system.save("before");
    expect((await system.run("update-bootloader --dry-run")).stdout).toContain(
      `Would put GRUB ${withMajor(3)}`,
    );
    expect((await system.run("update-bootloader")).stdout).toContain(`Put GRUB ${withMajor(3)}`);
    expect(await startedVersion()).toBe(3);
    expect((await system.status()).bootloader.result).toMatch(/^Put GRUB 3/);

    // All that was written before the boot sector: the new core lies beside the old one, which was not yet cleared.
    await machine.sh(`
      core=$(od -An -tu8 -j92 -N8 before.disk); sectors=$(od -An -tu2 -j$((core * 512 + 508)) -N2 before.disk)
      test $(od -An -tu8 -j92 -N8 disk.img) -gt $((core + sectors))
      cp --sparse=always disk.img cut.img
      dd if=before.disk of=cut.img count=1 conv=notrunc status=none
      dd if=before.disk of=cut.img skip=$((core)) seek=$((core)) count=$((sectors + 1)) conv=notrunc status=none`);
    expect(await startedVersion("cut.img")).toBe(2);

    await system.run("rollback");
    expect((await system.run("update-bootloader")).stdout).toBe("No loader was changed.\n");
    for (const major of [4, 5]) {
      await upgradeTo(major);
      await system.run("update-bootloader");
    }
    expect(await startedVersion()).toBe(5);
    const kept = await system.look(
      "sed -n 's/^grub_package_version=//p' boot/abroot-loaders/*/grub/i386-pc/modinfo.sh | sort",
    );
    expect(kept).toBe(`"${withMajor(4)}"\n"${withMajor(5)}"`);
  });

  test.runIf(ALL)(
    "after an MBR it spares the sectors of others, and needs no copy of the old core",
    async () => {
      await install("msdos");
      await upgradeTo(3);
      await system.look("rm boot/grub/i386-pc/core.img");
      await system.save("before");
      const fillGap = (count) =>
        machine.sh(`
      used=$(od -An -tu2 -j1020 -N2 disk.img)
      yes theirs | dd of=disk.img seek=$((used + 2)) count=${count} iflag=fullblock conv=notrunc status=none || true
      head -c 1M disk.img | grep -ac theirs`);

      await fillGap("$((2046 - used))");
      expect((await system.run("update-bootloader", { status: 8 })).stderr).toContain(
        "no room for a second GRUB",
      );
      expect(await system.look("ls boot/abroot-loaders")).toBe("");

      await system.restore("before");
      const lines = await fillGap(9);
      await system.run("update-bootloader");
      expect(await machine.sh("head -c 1M disk.img | grep -ac theirs")).toBe(lines);
      expect(await startedVersion()).toBe(3);
    },
  );

  test.runIf(ALL)("another system's stays, and so does one that abroot.json keeps", async () => {
    await install("gpt");
    await upgradeTo(3);
    await system.configure("b", { updateBootloader: false });
    await system.run("update-bootloader --auto");
    await system.look("test ! -e boot/abroot-loaders");

    await system.look(`
      mount --bind /dev a/dev; mount -t proc proc a/proc; mount --bind /sys a/sys; mount --bind var a/var
      chroot a grub-install --boot-directory=/var/other $disk 2>&1; umount a/{dev,proc,sys,var}`);
    const sectors = () => machine.sh("{ head -c 512 disk.img; tail -c 2M disk.img; } | sha256sum");
    const before = await sectors();
    expect((await system.run("update-bootloader")).said).toBe("No loader was changed.\n");
    expect(await sectors()).toBe(before);
  });

  if (ALL) {
    describeReleases((release) => {
      usePrograms(machine, release);
      test("a system that it installed gets the new loader, and can still go back to its old root", async () => {
        await release.on(machine, () => install("gpt", 192));
        await upgradeTo(3);
        await system.run("update-bootloader");
        await release.on(machine, () => system.run("rollback"));
        expect([await startedVersion(), await system.menu()]).toEqual([
          3,
          { default: "a", a: "grub2", b: "grub3" },
        ]);
      });
    });
  }
});
