import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { describeLongGuest } from "../support/capabilities.ts";
import { inChroot, makeTinyRoot, on, onHost, squashfs } from "../support/fixtures.ts";
import { useGuest, WITH_NVME } from "../support/guest.ts";
import { PROJECT } from "../support/machine.ts";

const PASSPHRASE = `ex4mple $pa"ss\\ é' `;
const mounts = (devices) => Object.entries(devices).map(([target, partition]) => ({ partition, target }));

// Always in a guest, since `match` could pick a disk of this machine.
describeLongGuest("layouts", () => {
  const guest = useGuest({ variant: "mdadm", disks: WITH_NVME, sizes: { sdb: "6G", nvme0n1: "5G" } });
  beforeAll(() =>
    makeTinyRoot(guest, "mkdir etc/mdadm; echo 'ARRAY /dev/md/builder UUID=0' > etc/mdadm/mdadm.conf"),
  );
  const uuidOf = async (device) => (await guest.probe(device)).UUID;
  const lines = async (script) => (await guest.sh(script)).split("\n");

  test("LVM on LUKS, a key file for a further volume, and a recovery key", async () => {
    const disk = await guest.disk();
    const { stdout, stderr } = await guest.install(
      {
        disks: { main: { path: disk } },
        setup: on(
          "@main",
          ["label", "gpt"],
          ["mkpart", "system", "luks-none", 1, 201, PASSPHRASE],
          ["mkpart", "data", "luks-ext4", 201, 265, PASSPHRASE],
          ["pvcreate", "@main:1"],
          ["vgcreate", "inner", ["@main:1"]],
          ["lvcreate", "root", "inner", "linear", "100%FREE"],
          ["lvm-format", "inner/root", "ext4"],
        ),
        mountpoints: mounts({ "/": "/dev/inner/root", "/srv": "@main:2" }),
        installation: squashfs(),
        postInstallation: [
          inChroot("luks-keyfile", "@main:2", PASSPHRASE),
          onHost("luks-recovery-key", ["@main:1", "@main:2"], PASSPHRASE, "recovery"),
        ],
      },
      { flags: "-vv --log log --events events" },
    );
    const [system, data] = [await uuidOf(`${disk}1`), await uuidOf(`${disk}2`)];
    const recovery = await guest.sh("cat recovery");
    expect(recovery).toMatch(/^([a-z]{8}-){7}[a-z]{8}$/);
    expect(await guest.sh("stat -c '%a %s' recovery")).toBe("600 71");
    for (const secret of [recovery, "ex4mple"]) {
      expect(stdout + stderr + (await guest.sh("cat log events"))).not.toContain(secret);
    }

    // By slot, since the passphrase's own is slow to try.
    await guest.sh(`
      cryptsetup open --test-passphrase --key-slot=2 --key-file=recovery ${disk}2
      cryptsetup open --key-slot=1 --key-file=recovery ${disk}1 system; vgchange -qay inner`);
    const key = `/etc/cryptsetup-keys.d/luks-${data}.key`;
    const seen = await guest.withMounted(
      { root: "/dev/inner/root" },
      `cryptsetup open --key-slot=1 --key-file=root${key} ${disk}2 data
      stat -c %a root/etc/cryptsetup-keys.d root${key}; grep -v '^#' root/etc/crypttab
      grep -lFf recovery /dev/mapper/{system,data} || true`,
    );
    expect(seen.split("\n")).toEqual([
      "700",
      "400",
      `luks-${system} UUID=${system} none luks,discard`,
      `luks-${data} UUID=${data} ${key} luks,discard`,
    ]);
  });

  describe("a reinstall keeps /home", () => {
    /** A root and a closed LUKS volume, which `fill` finds open as /dev/mapper/old. */
    async function oldSystem(fill) {
      const disk = await guest.disk();
      await guest.sh("cat > passphrase", PASSPHRASE);
      await guest.sh(
        `sfdisk --quiet ${disk}; udevadm settle; mkfs.ext4 -q ${disk}1; mkdir -p home; echo kept > home/file
        cryptsetup luksFormat -q --pbkdf=pbkdf2 --pbkdf-force-iterations=1000 ${disk}2 passphrase
        cryptsetup open --key-file=passphrase ${disk}2 old
        ${fill}
        udevadm settle; cryptsetup close old`,
        "label: gpt\n,32M\n,96M\n",
      );
      return disk;
    }
    const digest = (disk) => guest.sh(`head -c 130M ${disk} | cksum`);
    const rest = {
      installation: squashfs(),
      postInstallation: [onHost("shell", "cat /mnt/a/home/file /mnt/a/etc/crypttab /mnt/a/etc/fstab > seen")],
    };

    test("in a closed LUKS volume, and a wrong passphrase writes nothing", async () => {
      const disk = await oldSystem("mkfs.ext4 -q -d home /dev/mapper/old");
      const recipe = (password) => ({
        setup: on(disk, ["format", 1, "ext4"], ["luks-open", `${disk}2`, password]),
        mountpoints: mounts({ "/": `${disk}1`, "/home": `${disk}2` }),
        ...rest,
      });
      const before = await digest(disk);
      const { status, stderr } = await guest.run(recipe("wrong"));
      expect(status, stderr).toBe(3);
      expect(stderr).toContain(`the passphrase does not open ${disk}2`);
      expect(await digest(disk)).toBe(before);

      await guest.install(recipe(PASSPHRASE));
      const home = await uuidOf(`${disk}2`);
      expect(await lines("grep -v -e '^#' -e ' / ' seen")).toEqual([
        "kept",
        `luks-${home} UUID=${home} none luks`,
        `/dev/mapper/luks-${home} /home ext4 defaults 0 2`,
      ]);
    });

    test("in a logical volume inside one, beside a root that is formatted", async () => {
      const disk = await oldSystem(`
        vgcreate -q kept /dev/mapper/old; lvcreate -qy -n root -L 32 kept; lvcreate -qy -n home -L 16 kept
        mkfs.ext4 -q -d home /dev/kept/home; udevadm settle; vgchange -qan kept`);
      await guest.install({
        setup: on(
          disk,
          ["luks-open", `${disk}2`, PASSPHRASE],
          ["vgactivate", "kept"],
          ["lvm-format", "kept/root", "ext4"],
        ),
        mountpoints: mounts({ "/": "/dev/kept/root", "/home": "/dev/kept/home" }),
        ...rest,
      });
      const outer = await uuidOf(`${disk}2`);
      expect(await lines("grep -v '^#' seen")).toEqual([
        "kept",
        `luks-${outer} UUID=${outer} none luks`,
        expect.stringMatching(/ \/ ext4 /),
        expect.stringMatching(/ \/home ext4 /),
      ]);
    });
  });

  test("RAID 0, 1 and 10, and a second run while the old arrays are running", async () => {
    const disks = [await guest.disk(), await guest.disk()];
    const members = (...numbers) => numbers.flatMap((number) => disks.map((disk) => disk + number));
    const partitions = [0, 1, 2, 3].map((index) => ["mkpart", "", "none", 1 + index * 48, "+48MiB"]);
    const recipe = {
      setup: [
        ...disks.flatMap((disk) => on(disk, ["label", "gpt"], ...partitions)),
        ...on(
          disks[0],
          ["raid-create", "mirror", 1, members(1), "ext4"],
          ["raid-create", "stripe", 0, members(2), "ext4"],
          ["raid-create", "both", 10, members(3, 4), "ext4"],
        ),
      ],
      mountpoints: mounts({ "/": "/dev/md/mirror", "/tmp": "/dev/md/stripe", "/home": "/dev/md/both" }),
      installation: squashfs(),
    };
    const uuids = [];
    for (const _ of ["on blank disks", "over the old arrays"]) {
      await guest.install(recipe);
      expect(await guest.sh("cat /proc/mdstat")).not.toMatch(/^md/m);

      await guest.sh("mdadm --assemble --scan; udevadm settle");
      const arrays = [];
      for (const [name, level, size] of [
        ["mirror", 1, 32],
        ["stripe", 0, 64],
        ["both", 10, 64],
      ]) {
        const details = await guest.sh(
          `mdadm --detail --test --export /dev/md/${name}; blockdev --getsize64 /dev/md/${name}`,
        );
        expect(details.split("\n")).toEqual(
          expect.arrayContaining([`MD_LEVEL=raid${level}`, String(size * 2 ** 20)]),
        );
        uuids.push(/^MD_UUID=(.*)/m.exec(details)[1]);
        arrays.push(`ARRAY /dev/md/${name} metadata=1.2 UUID=${uuids.at(-1)}`);
      }
      const written = await guest.withMounted({ root: "/dev/md/mirror" }, "cat root/etc/mdadm/mdadm.conf");
      expect(written.split("\n").sort()).toEqual(arrays.sort());
    }
    expect(new Set(uuids).size).toBe(6);
  });

  describe("match", () => {
    /** Only plans, since the guest's own payload is among the disks that match. */
    function plan(...matches) {
      return guest.run(
        {
          disks: Object.fromEntries(matches.map((match, index) => [`disk${index}`, { match }])),
          setup: matches.flatMap((_, index) => on(`@disk${index}`, ["label", "gpt"])),
        },
        { flags: "plan" },
      );
    }

    // Each choice narrows the next, so the first of a list has the most rivals.
    test.for([
      [[{ size: "6GiB" }, { transport: "nvme" }, { minSize: "3GiB" }], "sdb nvme0n1 sda"],
      [[{ model: "qemu nvme*" }, { serial: "sdb" }], "nvme0n1 sdb"],
      [[{ rotational: false }, { transport: "scsi", maxSize: "5GiB" }], "nvme0n1 sda"],
      [[{ choose: "largest" }, { minSize: "3GiB", choose: "smallest" }], "sdb sda"],
    ])("%j picks %s", async ([matches, expected]) => {
      const { status, stdout, stderr } = await plan(...matches);
      expect(status, stderr).toBe(0);
      expect([...stdout.matchAll(/^Disk \/dev\/(\w+)/gm)].map(([, name]) => name).join(" ")).toBe(expected);
    });

    test("refuses when several match, and never counts the running system's disk", async () => {
      const root = await guest.sh("findmnt -no SOURCE /");
      const { status, stderr } = await plan({ rotational: true });
      expect(status, stderr).toBe(8);
      expect(stderr).toMatch(/3 disks match: \/dev\/sda .*\/dev\/sdb /s);
      expect(await guest.sh(`lsblk -rdno ROTA ${root}`)).toBe("1");
      expect(stderr).not.toContain(root);
    });

    test("recipes/many-machines.json puts the system on the SSD and the data on the largest disk", async () => {
      const [, data, system] = [await guest.disk(), await guest.disk(), await guest.disk("", 4096)];
      const recipe = JSON.parse(readFileSync(join(PROJECT, "recipes/many-machines.json"), "utf8"));
      // The tiny root has no GRUB and no accounts.
      await guest.install({
        ...recipe,
        installation: squashfs(),
        postInstallation: recipe.postInstallation.filter(({ operation }) => operation === "swapon"),
      });
      const extents = async (disk) =>
        (await guest.partitions(disk)).map(({ name, start, end }) => [name, start, Math.floor(end)]);
      expect(await extents(system)).toEqual([
        ["efi", 1, 513],
        ["root", 513, 3072],
        ["home", 3072, 4096],
        ["swap", 4096, 5119],
      ]);
      expect(await extents(data)).toEqual([["data", 1, 6143]]);
      expect(await guest.probe("/dev/sda")).toEqual({});
    });
  });
});
