import { beforeAll, describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import { on, useLocalMachine } from "../support/fixtures.ts";

const MiB = 2 ** 20;

/** Each filesystem's own tools: to make it with the folder `files`, to check it, and to tell its size. */
const TOOLS = {
  ext4: {
    make: "mkfs.ext4 -q -d files $p",
    check: "e2fsck -fn $p",
    size: "dumpe2fs -h $p | awk '/^Block (count|size)/ { n = (n ? n : 1) * $3 } END { print n }'",
  },
  btrfs: {
    make: "mkfs.btrfs -q $p; mkdir -p m; mount $p m; cp files/* m; umount m",
    check: "btrfs check $p",
    size: "btrfs inspect-internal dump-super $p | awk '/^total_bytes/ { print $2 }'",
  },
  xfs: {
    make: "mkfs.xfs -q $p; mkdir -p m; mount $p m; cp files/* m; umount m",
    check: "xfs_repair -n $p",
    size: "xfs_db -r -c sb -c 'print dblocks' $p | awk '{ print $3 * 4096 }'",
  },
  ntfs: {
    make: "mkfs.ntfs -Qq $p; for name in one two; do ntfscp $p files/$name $name; done",
    check: "ntfsresize --info --force $p",
    size: "ntfsresize --info --force $p | awk '/^Current volume size/ { print $4 }'",
  },
  vfat: { make: "mkfs.fat $p" },
};

// The function keeps bash alive, to report the signal.
const WITH_KILLER = { before: 'run() { "$@" || return; }; PATH=$PWD/killer:$PATH run' };

describe.runIf(canRun("loop"))("resizing", () => {
  const machine = useLocalMachine();
  const onImage = (...steps) => ({ disks: { main: { image: "disk-0.img" } }, setup: on("@main", ...steps) });
  const bounds = async (disk) => (await machine.partitions(disk)).map(({ start, end }) => [start, end]);
  const checksum = () => machine.sh("sync disk-0.img; cksum < disk-0.img");

  beforeAll(() => machine.sh("mkdir files; head -c 12M /dev/urandom > files/one; echo two > files/two"));

  /** disk-0.img, attached, with one partition and 80 MiB after it. `more` finds the partition in $p. */
  async function diskWith(type, size, more = "") {
    await machine.sh(
      `truncate --size=${size + 82}M disk-0.img; sfdisk --quiet disk-0.img`,
      `label: gpt\n1M,${size}M\n`,
    );
    const disk = await machine.attach("disk-0.img");
    await machine.sh(`p=${disk}p1; ${TOOLS[type].make}\n${more}`);
    return disk;
  }

  async function expectWhole(disk, type, size) {
    expect((await bounds(disk))[0]).toEqual([1, 1 + size]);
    const bytes = await machine.sh(`p=${disk}p1; ${TOOLS[type].check} >&2; ${TOOLS[type].size}`);
    expect(bytes / MiB).toBeCloseTo(size, 0);
    const compare = (read) => `for name in one two; do ${read} | cmp - files/$name; done`;
    if (type === "ntfs") {
      await machine.sh(compare(`ntfscat --force ${disk}p1 $name`));
    } else {
      await machine.withMounted({ m: `${disk}p1` }, compare("cat m/$name"));
    }
  }

  async function expectRefusal(disk, end, status, message) {
    const before = await checksum();
    const { stderr } = await machine.expectExit(status, { setup: on(disk, ["resizepart", 1, end]) });
    expect(stderr).toMatch(message);
    expect(await checksum()).toBe(before);
  }

  test.for([
    ["ext4", 128, 64],
    ["btrfs", 640, 400],
    ["ntfs", 128, 40],
  ])("%s in an image file shrinks for a new partition, and plan writes nothing", async ([type, from, to]) => {
    await machine.sh(`losetup --detach ${await diskWith(type, from)}`);
    const recipe = onImage(["resizepart", 1, `+${to}MiB`], ["mkpart", "new", "ext4", 1 + to, "100%"]);
    const before = await checksum();
    await machine.install(recipe, { flags: "plan" });
    expect(await checksum()).toBe(before);
    await machine.install(recipe);
    const disk = await machine.attach("disk-0.img");
    await expectWhole(disk, type, to);
    expect((await machine.probe(`${disk}p2`)).LABEL).toBe("new");
  });

  test.for([
    ["ext4", 48],
    ["btrfs", 256],
    ["ntfs", 48],
    ["xfs", 320],
  ])("%s grows with its partition", async ([type, size]) => {
    const disk = await diskWith(type, size);
    await machine.install({ setup: on(disk, ["resizepart", 1, "-1MiB"]) });
    await expectWhole(disk, type, size + 80);
  });

  test.for(["ext4", "ntfs"])("%s is resized twice by one recipe", async (type) => {
    await machine.sh(`losetup --detach ${await diskWith(type, 128)}`);
    await machine.install(onImage(["resizepart", 1, 65], ["resizepart", 1, 97]));
    await expectWhole(await machine.attach("disk-0.img"), type, 96);
  });

  test("a mounted filesystem keeps its size when its partition grows", async () => {
    const disk = await diskWith("ext4", 48, "mkdir -p m; mount $p m");
    const { stderr } = await machine.install({ setup: on(disk, ["resizepart", 1, 100]) });
    expect(stderr).toContain("is mounted, so only its partition grows");
    expect(await machine.sh(`mountpoint -q m; blockdev --getsize64 ${disk}p1`)).toBe(String(99 * MiB));
  });

  // xfs_io can stop ext4 and XFS as a power cut would.
  const crash = "mkdir -p m; mount $p m; touch m/new; xfs_io -x -c 'shutdown -f' m; umount m";
  const btrfsCrash = `mkdir -p m; mount $p m; dd if=files/two of=m/new conv=fsync
    dd if=$p of=crashed.img bs=1M iflag=direct conv=sparse; umount m; dd if=crashed.img of=$p bs=1M conv=fsync`;
  const hibernate = "(printf HIBR; head -c 1M /dev/zero) > hiberfil; ntfscp $p hiberfil hiberfil.sys";
  // A restart page of version 2.0, as Fast Startup leaves it.
  const fastStartup = `(printf RSTR; head -c 20 /dev/zero; printf '\\x30\\0\\0\\0\\2\\0'; head -c 8162 /dev/zero) > page
    dd if=page of=$p bs=4096 conv=notrunc,fsync seek=$(($(ntfsinfo -v -i 2 $p | awk '/Runlist/ { getline; print $2 }')))`;

  test.for([
    ["ext4", "too full", 48, 12, "", 8, /its data needs .* and would get 11 MiB/],
    ["btrfs", "too full", 320, 280, "mount $p m; fallocate -l 170M m/big; umount m", 8, /its data needs/],
    ["ntfs", "too full", 48, 12, "", 8, /its data needs .* and would get 11 MiB/],
    ["ext4", "dirty", 48, 40, crash, 8, "it is dirty"],
    ["ext4", "damaged", 48, 40, "debugfs -w -R 'clri one' $p", 8, "it has errors"],
    ["btrfs", "dirty", 320, 300, btrfsCrash, 8, "it is dirty"],
    ["xfs", "dirty", 320, 400, crash, 8, "it is dirty"],
    ["ntfs", "marked for chkdsk", 48, 40, "ntfsfix $p", 8, "it is dirty, and waits for chkdsk"],
    ["ntfs", "left by Fast Startup", 48, 40, fastStartup, 8, "Windows did not shut down in full"],
    ["ntfs", "hibernated", 48, 40, hibernate, 8, "Windows is hibernated on it"],
    ["ext4", "mounted", 48, 40, "mkdir -p m; mount -o ro $p m", 8, /it is mounted on .*\/m/],
    ["xfs", "to shrink", 320, 310, "", 3, "would cut into the xfs"],
    ["vfat", "to shrink", 48, 40, "", 3, "would cut into the vfat"],
  ])("%s that is %s is refused, with the disk unchanged", async ([type, , size, end, more, ...refusal]) => {
    await expectRefusal(await diskWith(type, size, more), end, ...refusal);
  });

  test("a system that is suspended to a swap partition is left alone", async () => {
    const disk = await diskWith("ext4", 48);
    await machine.sh(`
      echo 64M,8M | sfdisk --quiet --append --no-reread ${disk}; partx --update ${disk}; mkswap ${disk}p2
      printf 'S1SUSPEND\\0' | dd of=${disk}p2 bs=1 seek=$(($(getconf PAGESIZE) - 10)) conv=fsync`);
    await expectRefusal(disk, 40, 8, `a system is hibernated on ${disk}p2`);
  });

  test.for([
    ["ext4", 128, 64, "resize2fs", "*K"],
    ["ntfs", 128, 40, "ntfsresize", "*--size*"],
    ["btrfs", 640, 400, "btrfs", "*resize*"],
    ["ext4", 48, 100, "e2fsck", "*-p\\ *"],
    ["xfs", 320, 400, "mount", "*xfs*"],
  ])(
    "%s goes from %i to %i MiB in a second run, after a kill at %s",
    async ([type, from, to, tool, words]) => {
      const disk = await diskWith(type, from);
      await machine.sh(
        `rm -rf killer; mkdir killer; cat > killer/${tool}; chmod +x killer/${tool}`,
        `#!/bin/bash
       PATH=\${PATH#*:} ${tool} "$@" || exit
       if [[ $* == ${words} && $* != *--no-action* ]]; then kill -KILL $PPID; fi`,
      );
      const recipe = { setup: on(disk, ["resizepart", 1, 1 + to], ["mkpart", "new", "ext2", 1 + to, -1]) };
      expect((await machine.run(recipe, WITH_KILLER)).status).toBe(137);
      await machine.install(recipe);
      expect(await machine.sh(`grep ^${disk}p /proc/mounts || true`)).toBe("");
      await expectWhole(disk, type, to);
    },
  );

  test.for([
    ["gpt", 512, 16383],
    ["gpt", 4096, 16383],
    ["msdos", 512, 16384],
  ])("positions count from the size of a %s disk with %i-byte sectors", async ([type, sectorSize, last]) => {
    const disk = await machine.disk("16G", sectorSize);
    const places = [
      ["0%", "+1GiB"],
      ["12.5%", "50%"],
      ["50%", "-4GiB"],
      ["-4GiB", "100%"],
    ];
    await machine.install({
      setup: on(disk, ["label", type], ...places.map((place) => ["mkpart", "", "none", ...place])),
    });
    expect(await bounds(disk)).toEqual([
      [1, 1025],
      [2048, 8192],
      [8192, 12288],
      [12288, last],
    ]);
  });

  test.for([
    ["50%", "25%", 3, "would be empty"],
    [1, "+1GiB", 8, "too small"],
    ["-1GiB", "100%", 8, "too small"],
    [1, "+64MiB", 8, "too small"],
    [1, "101%", 3, "a position"],
  ])("a partition from %s to %s of 64 MiB is refused", async ([start, end, status, message]) => {
    const disk = await machine.disk("64M");
    const setup = on(disk, ["label", "gpt"], ["mkpart", "", "none", start, end]);
    expect((await machine.expectExit(status, { setup })).stderr).toContain(message);
    expect((await machine.probe(disk)).PART_TABLE_TYPE).toBeUndefined();
  });
});
