import { beforeAll, describe, expect, test } from "vitest";
import { checkAgreement } from "../support/agreement.ts";
import { ALL, canRun } from "../support/capabilities.ts";
import { inChroot, makeTinyRoot, on, squashfs } from "../support/fixtures.ts";
import { useGuest } from "../support/guest.ts";
import { expectCleanFailure, expectRerunAfterKill, installWrappers, stepsOf } from "../support/injection.ts";

const HOUR = 3_600_000;

describe.runIf(canRun("guest"))("a thin pool, LUKS and swap", () => {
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

  beforeAll(async () => {
    await makeTinyRoot(guest);
    await installWrappers(guest);
  });

  test("are released after a failure, and cleared by the next run after SIGKILL", async () => {
    const recipe = recipeOn(await guest.disk());
    await expectCleanFailure(guest, recipe, LAST);
    await expectRerunAfterKill(guest, recipe, LAST);
    expect((await guest.exec("pgrep -l 'dmeventd|sleep'")).stdout).toBe("");
  });

  test.runIf(ALL)("are released after a failure in every step", { timeout: HOUR }, async () => {
    const recipe = recipeOn(await guest.disk());
    const steps = await stepsOf(guest, recipe);
    expect(steps).toHaveLength(20);
    for (const step of steps) await expectCleanFailure(guest, recipe, step);
  });

  test("the model and LVM agree on random steps with thin pools", { timeout: HOUR }, async ({ annotate }) => {
    const runs = ALL ? 40 : 2;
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
