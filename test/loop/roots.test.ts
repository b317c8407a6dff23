import { randomBytes } from "node:crypto";
import { beforeAll, describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import {
  inChroot,
  inspect,
  makeTinyRoot,
  oci,
  recipeFor,
  squashfs,
  useLocalMachine,
} from "../support/fixtures.ts";
import { file, makeImage } from "../support/images.ts";

describe.runIf(canRun("loop"))("two roots", () => {
  const machine = useLocalMachine();

  beforeAll(async () => {
    await makeTinyRoot(machine, "echo 0123456789abcdef0123456789abcdef > etc/machine-id");
    await makeTinyRoot(machine, "head -c 30M /dev/urandom > big", "big");
    await makeImage(machine, [[file("etc/first"), file("big", randomBytes(30 * 2 ** 20)), file("etc/last")]]);
  });

  test("each has its own / in an fstab with options that fit each filesystem", async () => {
    const parts = [["/"], ["/", "btrfs"], ["/my data/", "ext2", 16], ["/boot", "xfs", 320]];
    await machine.install(recipeFor(parts, squashfs()));
    const [a, b, data, boot, ...tables] = (
      await inspect(
        machine,
        { a: 1, b: 2 },
        "blkid -p -o value -s UUID $disk'p'{1,2,3,4}; grep -hv '^#' {a,b}/etc/{fstab,crypttab} || true",
      )
    ).split("\n");
    const shared = [`UUID=${data} /my\\040data ext2 defaults 0 2`, `UUID=${boot} /boot xfs defaults 0 0`];
    expect(tables).toEqual([
      `UUID=${a} / ext4 errors=remount-ro 0 1`,
      ...shared,
      `UUID=${b} / btrfs defaults 0 0`,
      ...shared,
    ]);
  });

  test("each install gets a machine ID of its own, the same in both", async () => {
    const ids = [];
    for (const _ of [1, 2]) {
      await machine.install(recipeFor([["/"], ["/"]], squashfs()));
      ids.push(...(await inspect(machine, { a: 1, b: 2 }, "cat {a,b}/etc/machine-id")).split("\n"));
    }
    expect(ids).toEqual([ids[0], ids[0], ids[2], ids[2]].map((id) => id.match(/^[0-9a-f]{32}$/)[0]));
    expect(new Set([...ids, "0123456789abcdef0123456789abcdef"]).size).toBe(3);
  });

  test("a step runs in the roots that it names, and both see the shared filesystems", async () => {
    const mark = (root) => ({
      ...inChroot("shell", `echo ${root} >> /marks; echo ${root} >> /var/marks`),
      root,
    });
    await machine.install(
      recipeFor([["/"], ["/"], ["/var"]], squashfs(), [mark("a"), mark("b"), mark("both")]),
    );
    const marks = await inspect(
      machine,
      { a: 1, b: 2, v: 3 },
      "for folder in a b v; do xargs < $folder/marks; done",
    );
    expect(marks.split("\n")).toEqual(["a both", "b both", "a b both both"]);
  });

  test('"roots": "a" leaves B empty', async () => {
    await machine.install(
      recipeFor([["/"], ["/"]], { ...squashfs(), roots: "a" }, [
        { ...inChroot("hostname", "one"), root: "both" },
      ]),
    );
    expect(await inspect(machine, { a: 1, b: 2 }, "cat a/etc/hostname; ls -A b")).toBe("one\nlost+found");
  });

  describe.for([squashfs("big.squashfs"), oci("oci:image")])("where $method fits A alone", (installation) => {
    const parts = [["/"], ["/", "ext4", 20], ["/var"]];

    test("A is filled, with a warning", async () => {
      const { stderr } = await machine.install(recipeFor(parts, installation));
      expect(stderr).toMatch(/warning: .*root B .*stays empty/);
      expect(await inspect(machine, { a: 1, b: 2 }, "stat --format=%s a/big; ls -A b")).toBe(
        `${30 * 2 ** 20}\nlost+found`,
      );
    });

    test("asking for both fails, and names the device", async () => {
      // Only a squashfs tells beforehand how much goes where.
      const [status, message] =
        installation.method === "oci"
          ? [1, /may not fit: @main:2 .* on \/dev\/loop\d+p2: no space left on device/s]
          : [8, /does not fit: @main:2 \(\/\) has 20 MiB/];
      expect(
        (await machine.expectExit(status, recipeFor(parts, { ...installation, roots: "both" }))).stderr,
      ).toMatch(message);
    });
  });

  test("the initramfs hooks run in order in each root with a /boot of its own, kernel or not", async () => {
    const hooks = {
      ...squashfs(),
      initramfsPre: ["echo pre >> /order"],
      initramfsPost: ["grep -c UUID /etc/fstab >> /order"],
    };
    const order = () =>
      inspect(
        machine,
        { a: 1, b: 2 },
        "for root in a b; do cat $root/order 2>/dev/null | xargs || true; done",
      );
    const { stderr } = await machine.install(
      recipeFor([["/"], ["/"]], hooks, [inChroot("shell", "echo step >> /order")]),
    );
    expect(stderr).toContain("no kernel in /boot, so update-initramfs is skipped");
    expect(await order()).toBe("pre 1 step\npre 1");
    await machine.install(recipeFor([["/"], ["/"], ["/boot"]], hooks));
    expect(await order()).toBe("pre 2\n");
  });
});
