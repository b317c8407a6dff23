import { beforeAll, expect, test } from "vitest";
import { checkAgreement } from "../support/agreement.ts";
import { describeLongGuest } from "../support/capabilities.ts";
import { inChroot, makeTinyRoot, on, squashfs } from "../support/fixtures.ts";
import { useGuest } from "../support/guest.ts";
import {
  expectCleanFailure,
  expectRerunAfterKill,
  installWrappers,
  stepsOf,
  strike,
} from "../support/injection.ts";

const HOUR = 3_600_000;

describeLongGuest("a thin pool, LUKS and swap", () => {
  const guest = useGuest({ size: "1G" });
  const recipeOn = (disk) => ({
    setup: on(
      disk,
      ["label", "gpt"],
      ["mkpart", "lvm", "none", 1, -1],
      ["vgcreate", "test-vg", [`${disk}1`]],
      ["lvcreate", "pool", "test-vg", "linear", 400],
      ["lvcreate", "meta", "test-vg", "linear", 8],
      ["make-thin-pool", "test-vg/pool", "test-vg/meta"],
      ["lvcreate-thin", "a", "test-vg", 200, "pool"],
      ["lvcreate-thin", "b", "test-vg", 200, "pool"],
      ["lvcreate", "swap", "test-vg", "linear", 8],
      ["lvcreate", "var", "test-vg", "linear", 64],
      ["lvm-format", "test-vg/a", "ext4"],
      ["lvm-format", "test-vg/b", "btrfs"],
      ["lvm-format", "test-vg/swap", "linux-swap"],
      ["lvm-luks-format", "test-vg/var", "ext4", "passphrase"],
    ),
    mountpoints: [
      ["a", "/"],
      ["b", "/"],
      ["var", "/var"],
    ].map(([name, target]) => ({ partition: `/dev/test-vg/${name}`, target })),
    installation: { ...squashfs(), roots: "both", initramfsPre: [":"] },
    postInstallation: [
      inChroot("swapon", "/dev/test-vg/swap"),
      { ...inChroot("shell", "setsid sleep 600 &"), root: "both" },
    ],
  });
  const LAST = "Post-installation [2/2]: shell";

  async function prepare() {
    await makeTinyRoot(guest);
    // For a partition without a filesystem, mkpart needs no other tool to succeed.
    await installWrappers(guest, "wipefs");
  }
  beforeAll(prepare);

  test("are released after a failure, and cleared by the next run after SIGKILL", async () => {
    const recipe = recipeOn(await guest.disk());
    await expectCleanFailure(guest, recipe, LAST);
    await expectRerunAfterKill(guest, recipe, LAST);
    expect((await guest.exec("pgrep -l 'dmeventd|sleep'")).stdout).toBe("");
  });

  test("are released after a failure in every step", { timeout: HOUR }, async () => {
    const recipe = recipeOn(await guest.disk());
    const steps = await stepsOf(guest, recipe);
    expect(steps).toHaveLength(20);
    for (const step of steps) {
      await expectCleanFailure(guest, recipe, step);
    }
  });

  async function expectRerunAfterPowerCut(recipe, step) {
    guest.run(recipe, strike(step, "touch /tests/struck; sleep 600"));
    await guest.sh("timeout 600 sh -c 'until [ -e struck ]; do sleep 0.2; done'");
    await guest.cutPower();
    await prepare();
    // A live system activates whatever groups it finds.
    await guest.sh("vgchange --activate y --monitor n; udevadm settle");
    await guest.install(recipe);
  }

  test("are made again by the same command after a power cut", { timeout: HOUR }, async () => {
    const recipe = recipeOn(await guest.disk());
    for (const step of ["Setup [6/14]: make-thin-pool", "Unpacking tiny.squashfs"]) {
      await expectRerunAfterPowerCut(recipe, step);
      expect(await guest.sh("lvs --noheadings -o lv_name test-vg | xargs")).toBe("a b pool swap var");
    }
  });

  test.for(["gpt", "msdos"])("so are those beside other data on %s", { timeout: HOUR }, async (table) => {
    const disk = await guest.disk();
    const recipe = recipeOn(disk);
    recipe.setup.splice(0, 2, ...on(disk, ["rm", 1], ["rm", 3], ["mkpart", "lvm", "none", 65, -1]));
    const partitions = [1, 17, 33].map((start) => ["mkpart", "theirs", "ext2", start, start + 16]);
    await guest.install({ setup: on(disk, ["label", table], ...partitions) });
    const theirs = await guest.sh(`sha256sum < ${disk}2`);
    await expectRerunAfterPowerCut(recipe, "Unpacking tiny.squashfs");
    expect(await guest.sh(`sha256sum < ${disk}2`)).toBe(theirs);
    expect((await guest.partitions(disk)).map(({ start }) => start)).toEqual([65, 17]);
  });

  test("the model and LVM agree on random steps with thin pools", { timeout: HOUR }, async ({ annotate }) => {
    const runs = 40;
    const counts = await checkAgreement(guest, {
      runs,
      seed: Number(process.env.INSTALLER_TEST_SEED ?? 1),
      thin: true,
      mostSteps: 14,
    });
    await annotate(`${runs} sequences: ${counts.valid} valid and ${counts.invalid} invalid steps`);
    expect(counts.valid).toBeGreaterThan(runs * 6);
  });
});
