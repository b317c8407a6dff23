import { describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import { on, useLocalMachine } from "../support/fixtures.ts";

describe.runIf(canRun("loop"))("leftovers and neighbours", () => {
  const machine = useLocalMachine();

  test("a partition that the kernel has no node for is nothing to release", async () => {
    const disk = await machine.disk("64M");
    await machine.install({
      setup: on(disk, ["label", "gpt"], ["mkpart", "a", "ext4", 1, 33], ["mkpart", "b", "ext4", 33, -1]),
    });
    await machine.sh(`partx --delete ${disk}`);
    await machine.install({ setup: on(disk, ["rm", 1], ["setlabel", 2, "found"]) });
    expect((await machine.probe(`${disk}p2`)).LABEL).toBe("found");
    await machine.sh(`partx --delete ${disk}`);
    await machine.install({ setup: on(disk, ["label", "msdos"]) });
    expect((await machine.probe(disk)).PART_TABLE_TYPE).toBe("dos");
  });

  test("partitions out of order and with gaps are taken by number, and the others stay byte for byte", async () => {
    const disk = await machine.disk("64M");
    const table = `label: gpt\n${disk}p7: start=1M, size=8M, name="seven", attrs="GUID:63"\n${disk}p2: start=40M, size=8M\n${disk}p5: start=20M, size=8M\n`;
    await machine.sh(
      `head -c 64M /dev/urandom > ${disk}; sfdisk --quiet ${disk}; partx --add ${disk} || true`,
      table,
    );
    const others = () =>
      machine.sh(`cat ${disk}p{7,2} | sha256sum; sfdisk --dump ${disk} | grep -E 'p[27] '`);
    const before = await others();
    await machine.install({
      setup: on(
        disk,
        ["format", 5, "ext2", "five"],
        ["mkpart", "first", "ext2", 50, -1],
        ["resizepart", 5, 40],
        ["setflag", 5, "lvm", true],
      ),
    });
    expect([(await machine.probe(`${disk}p5`)).LABEL, (await machine.probe(`${disk}p1`)).LABEL]).toEqual([
      "five",
      "first",
    ]);
    expect(await others()).toBe(before);
  });

  test("removing a logical partition releases those that get a new number", async () => {
    const disk = await machine.disk("64M");
    await machine.sh(
      `sfdisk --quiet ${disk}; partx --add ${disk} || true`,
      "label: dos\n,8M\n,,E\n,8M\n,8M\n",
    );
    await machine.sh(`mkfs.ext2 -q ${disk}p6; mkdir -p six; mount ${disk}p6 six`);
    const { PART_ENTRY_UUID } = await machine.probe(`${disk}p1`);
    const { stderr } = await machine.install({ setup: on(disk, ["rm", 5], ["setlabel", 5, "now-five"]) });
    expect(stderr).toContain("the logical partitions after 5 move up by one");
    expect(await machine.probe(`${disk}p5`)).toMatchObject({ TYPE: "ext2", LABEL: "now-five" });
    expect(await machine.sh(`partx --noheadings --nr 1 --output UUID ${disk}`)).toBe(PART_ENTRY_UUID);
  });

  test("a new partition over an old physical volume starts clean", async () => {
    const disk = await machine.disk("64M");
    const setup = on(
      disk,
      ["label", "gpt"],
      ["mkpart", "", "none", 1, -1],
      ["pvcreate", `${disk}p1`],
      ["vgcreate", "test-buried", [`${disk}p1`]],
    );
    await machine.install({ setup });
    await machine.sh(`wipefs --all --force ${disk}; partx --delete ${disk}`);
    await machine.install({ setup });
    expect(await machine.sh("vgs --noheadings -o pv_name test-buried | xargs")).toBe(`${disk}p1`);
  });

  test("steps on LVM whose work is done already are skipped, with a warning", async () => {
    const disk = await machine.disk("64M");
    const [p1, p2, p3] = [1, 2, 3].map((number) => `${disk}p${number}`);
    await machine.install({
      setup: on(
        disk,
        ["label", "gpt"],
        ...[1, 17, 33].map((start) => ["mkpart", "", "none", start, start + 16]),
        ["vgcreate", "test-first", [p1, p2]],
      ),
    });
    const setup = on(
      disk,
      ["vgrename", "test-first", "test-second"],
      ["vgreduce", "test-second", [p2]],
      ["pvcreate", p3],
      ["vgextend", "test-second", [p3]],
    );
    expect((await machine.install({ setup })).stderr).not.toContain("is skipped");
    expect((await machine.install({ setup })).stderr.match(/is skipped/g)).toHaveLength(4);
    expect(await machine.sh("vgs --noheadings -o pv_name test-second | xargs")).toBe(`${p1} ${p3}`);
  });

  test("a group that lacks a device does not stop pvresize of another", async () => {
    const disk = await machine.disk("64M");
    const [p1, p2, p3] = [1, 2, 3].map((number) => `${disk}p${number}`);
    const partitions = [1, 17, 33].map((start) => ["mkpart", "", "none", start, start + 16]);
    await machine.install({
      setup: on(
        disk,
        ["label", "gpt"],
        ...partitions,
        ["vgcreate", "test-partial", [p1, p2]],
        ["format", 2, "ext2"],
        ["pvcreate", p3],
        ["pvresize", p3, 9],
      ),
    });
    expect(await machine.sh(`pvs --noheadings --devices ${p3} -o pv_size | xargs`)).toBe("9.00m");
  });

  test("a loop device is not taken for one whose name starts the same", async () => {
    const [short, long] = ["/dev/loop731", "/dev/loop7310"];
    await machine.sh(
      `truncate --size=64M short.img long.img; losetup --partscan ${short} short.img; losetup --partscan ${long} long.img`,
    );
    await machine.install({
      setup: on(
        long,
        ["label", "gpt"],
        ["mkpart", "", "ext2", 1, 33],
        ["mkpart", "", "none", 33, -1],
        ["vgcreate", "test-long", [`${long}p2`]],
      ),
    });
    await machine.sh(`mkdir -p long; mount ${long}p1 long`);
    await machine.install({ setup: on(short, ["label", "gpt"], ["mkpart", "", "ext2", 1, -1]) });
    expect(await machine.sh("findmnt -no SOURCE long; vgs --noheadings -o pv_name test-long | xargs")).toBe(
      `${long}p1\n${long}p2`,
    );
  });
});
