import { describe, expect, test } from "vitest";
import { ALL, canRun } from "../support/capabilities.ts";
import { makeTinyRoot, oci, on, onHost, squashfs } from "../support/fixtures.ts";
import { useDeviceMapper } from "../support/guest.ts";
import { partition, quote } from "../support/machine.ts";

const PASSPHRASE = `ex4mple $pa"ss\\ é' `;

describe.runIf(canRun("guest"))("LVM and LUKS", () => {
  const machine = useDeviceMapper();
  const table = async (command) =>
    (await machine.sh(`${command} --noheadings --units m --nosuffix --separator ,`))
      .split("\n")
      .map((row) => row.trim());
  const sfdisk = (disk, ...sizes) =>
    machine.sh(
      `sfdisk --quiet ${disk}; udevadm settle || true`,
      `label: gpt\n${sizes.map((size) => `,${size}\n`).join("")}`,
    );
  const unlock = (device, name) => machine.sh(`cryptsetup open --key-file=- ${device} ${name}`, PASSPHRASE);

  test("the operations on physical volumes and groups", async () => {
    const disk = await machine.disk();
    const [p1, p2, p3, p4] = [1, 2, 3, 4].map((number) => partition(disk, number));
    await sfdisk(disk, "101M", "101M", "101M", "101M");
    await machine.sh(`mkfs.ext2 -q ${p1}`);
    const volumes = () => table(`pvs -o pv_name,vg_name,pv_size -S 'pv_name=~^${disk}'`);

    await machine.install({
      setup: on(
        disk,
        ["pvcreate", p1],
        ["vgcreate", "test-old"],
        ["pvcreate", p2],
        ["pvcreate", p3],
        ["vgextend", "test-old", [p2, p3]],
        ["vgrename", "test-old", "test-new"],
        ["vgreduce", "test-new", [p3]],
        ["pvresize", p1, 61],
        ["resizepart", 1, 62],
        ["pvresize", p2, 41],
        ["vgcreate", "test-other", [p4]],
      ),
    });
    expect(await volumes()).toEqual([
      `${p1},test-new,60.00`,
      `${p2},test-new,40.00`,
      `${p3},,101.00`,
      `${p4},test-other,100.00`,
    ]);

    await machine.sh(
      "lvcreate -qy -n busy -L 8 test-other; mkfs.ext2 -q /dev/test-other/busy; mkdir -p busy; mount /dev/test-other/busy busy",
    );
    await machine.install({
      setup: on(disk, ["pvresize", p2], ["pvremove", p3], ["vgremove", "test-other"]),
    });
    expect(await volumes()).toEqual([`${p1},test-new,60.00`, `${p2},test-new,100.00`, `${p4},,101.00`]);
    expect((await machine.probe(p3)).TYPE).toBeUndefined();
  });

  test("the operations on logical volumes, and label over all of it while it is in use", async () => {
    const [disk, neighbour] = [await machine.disk(), await machine.disk()];
    await machine.sh(`vgcreate -q test-neighbour ${neighbour}; lvcreate -qy -n theirs -L 8 test-neighbour`);
    await machine.install({
      disks: { main: { path: disk } },
      setup: on(
        "@main",
        ["label", "gpt"],
        ["mkpart", "lvm", "none", 1, 1002],
        ["vgcreate", "test-vg", ["@main:1"]],
        ["lvcreate", "doomed", "test-vg", "linear", 8],
        ["lvcreate", "first", "test-vg", "linear", 10.671875],
        ["lvcreate", "pool", "test-vg", "linear", 400],
        ["lvcreate", "meta", "test-vg", "linear", 16],
        ["make-thin-pool", "test-vg/pool", "test-vg/meta"],
        ["lvcreate-thin", "thin-a", "test-vg", 800, "pool"],
        ["lvremove", "test-vg/doomed"],
        ["lvrename", "first", "swap", "test-vg"],
        ["lvcreate", "rest", "test-vg", "linear", "100%FREE"],
        ["lvm-format", "test-vg/thin-a", "btrfs", "thin root"],
        ["lvm-format", "test-vg/swap", "linux-swap"],
        ["lvm-luks-format", "test-vg/rest", "ext4", PASSPHRASE, "secret"],
      ),
    });
    expect(await table("lvs -o lv_name,lv_layout,lv_size,pool_lv test-vg")).toEqual([
      "pool,thin,pool,400.00,",
      "rest,linear,556.00,",
      "swap,linear,12.00,",
      "thin-a,thin,sparse,800.00,pool",
    ]);
    await machine.sh("vgchange -qay test-vg");
    await unlock("/dev/test-vg/rest", "test-secret");
    expect(await machine.probe("/dev/test-vg/thin-a")).toMatchObject({ TYPE: "btrfs", LABEL: "thin root" });
    expect(await machine.probe("/dev/test-vg/rest")).toMatchObject({ TYPE: "crypto_LUKS", VERSION: "2" });
    expect(await machine.probe("/dev/mapper/test-secret")).toMatchObject({ TYPE: "ext4", LABEL: "secret" });

    await machine.sh(
      "mkdir -p m; mount /dev/test-vg/thin-a m; mkdir m/in; mount /dev/mapper/test-secret m/in; swapon /dev/test-vg/swap",
    );
    await machine.install({ setup: on(disk, ["label", "gpt"], ["mkpart", "again", "none", 1, 1002]) });
    expect(await table("vgs -o vg_name -S 'vg_name=~^test'")).toEqual(["test-neighbour"]);
    expect((await machine.heldResources()).filter((line) => line.startsWith("test"))).toEqual([
      "test--neighbour-theirs",
    ]);
  });

  test("LUKS partitions and an ESP, on 4096-byte sectors; and a kept volume on the next install", async () => {
    const disk = await machine.disk("4G", 4096);
    const [p1, p2, p3, p4] = [1, 2, 3, 4].map((number) => partition(disk, number));
    await makeTinyRoot(machine, "mkdir -p boot/efi/EFI; echo loader > boot/efi/EFI/note");
    const mountpoints = [
      { partition: p1, target: "/" },
      { partition: p2, target: "/" },
      { partition: p3, target: "/boot/efi" },
      { partition: p4, target: "/home" },
    ];
    const { stderr } = await machine.install(
      {
        setup: on(
          disk,
          ["label", "gpt"],
          ["mkpart", "a", "ext4", 1, 101],
          ["mkpart", "b", "luks-ext4", 101, 201, PASSPHRASE],
          ["mkpart", "efi", "fat32", 201, 713],
          ["mkpart", "home", "none", 713, 813],
          ["luks-format", 4, "ext4", PASSPHRASE, "homes"],
        ),
        mountpoints,
        installation: squashfs(),
        postInstallation: [
          onHost(
            "shell",
            "cat /mnt/[ab]/etc/crypttab /mnt/a/etc/fstab /mnt/a/boot/efi/EFI/note > seen",
            "echo kept > /mnt/a/home/file",
          ),
        ],
      },
      { flags: "-vv" },
    );
    expect(stderr).not.toMatch(/ex4mple/);
    const [a, b, esp, home] = await Promise.all(
      [p1, p2, p3, p4].map(async (device) => (await machine.probe(device)).UUID),
    );
    expect((await machine.sh("grep -v '^#' seen")).split("\n")).toEqual([
      ...[home, b, home].map((uuid) => `luks-${uuid} UUID=${uuid} none luks,discard`),
      `UUID=${a} / ext4 errors=remount-ro 0 1`,
      `/dev/mapper/luks-${home} /home ext4 defaults 0 2`,
      `UUID=${esp} /boot/efi vfat umask=0077 0 2`,
      "loader",
    ]);
    await unlock(p2, "test-b");
    expect(await machine.probe("/dev/mapper/test-b")).toMatchObject({ TYPE: "ext4", LABEL: "b" });

    // B is open by hand and stays so; /home is opened with its password.
    await machine.install({
      mountpoints: mountpoints.with(3, { ...mountpoints[3], password: PASSPHRASE }),
      installation: squashfs(),
      postInstallation: [
        onHost("shell", "cat /mnt/a/home/file > seen; findmnt -no LABEL /mnt/a/home >> seen"),
      ],
    });
    expect(await machine.sh("cat seen; test -b /dev/mapper/test-b")).toBe("kept\nhomes");
  });

  test.runIf(ALL)("only a system on LVM gets the script that loads device-mapper before udev", async () => {
    const disk = await machine.disk();
    const tools = "usr/share/initramfs-tools";
    await makeTinyRoot(machine, `install -D /dev/null ${tools}/hooks/lvm2`, "with-lvm");
    await sfdisk(disk, "32M", "32M", "64M");
    await machine.sh(`vgcreate -q test-vg ${partition(disk, 3)}; lvcreate -qy -n var -L 32 test-vg`);
    const roots = [1, 2].map((number) => ({ partition: partition(disk, number), target: "/" }));
    async function scriptsWith(mountpoints) {
      for (const { partition } of mountpoints) {
        await machine.sh(`mkfs.ext4 -qF ${partition}`);
      }
      await machine.install({
        mountpoints,
        installation: squashfs("with-lvm.squashfs"),
        postInstallation: [onHost("shell", "find /mnt/[ab] -path '*/init-top/*' -perm 755 > seen")],
      });
      return machine.sh("cat seen");
    }

    expect(await scriptsWith(roots)).toBe("");
    expect(await scriptsWith([...roots, { partition: "/dev/test-vg/var", target: "/var" }])).toBe(
      ["a", "b"].map((root) => `/mnt/${root}/${tools}/scripts/init-top/device-mapper`).join("\n"),
    );
  });

  test.runIf(ALL)(
    "where a thin pool holds the image only once, A is filled and B gives its blocks back",
    async () => {
      const [disk, store] = [await machine.disk(), await machine.disk()];
      await machine.sh(`
      vgcreate -q test-vg ${disk}; lvcreate -qy --type thin-pool -L 132 -n pool test-vg
      for root in a b; do lvcreate -qy -V 200 --thinpool pool -n $root test-vg; done
      mkdir -p large; for n in {1..6}; do yes | head -c 10M > large/$n || true; done
      tar -cf layer.tar -C large .; digest=$(sha256sum < layer.tar | cut -c1-64)
      echo '{"rootfs":{"diff_ids":["sha256:'$digest'"]}}' > config.json
      echo ${quote('[{"Config":"config.json","Layers":["layer.tar"]}]')} > manifest.json
      tar -cf large.tar manifest.json config.json layer.tar
      mksquashfs large large.squashfs -quiet -no-progress -comp zstd -Xcompression-level 1
      mkfs.ext4 -q -O ^has_journal ${store}`);

      for (const installation of [oci("docker-archive:large.tar"), squashfs("large.squashfs")]) {
        const { stderr } = await machine.install({
          setup: on(disk, ["lvm-format", "test-vg/a", "ext2"], ["lvm-format", "test-vg/b", "ext2"]),
          mountpoints: [
            { partition: "/dev/test-vg/a", target: "/" },
            { partition: "/dev/test-vg/b", target: "/" },
            { partition: store, target: "/var" },
          ],
          installation,
          postInstallation: [onHost("shell", "cmp large/6 /mnt/a/6; ls -A /mnt/b > seen")],
        });
        expect(stderr).toMatch(/warning: .*root B .*stays empty/);
        expect(await machine.sh("cat seen")).toBe("lost+found");
        expect(Number(await table("lvs -o data_percent test-vg/pool"))).toBeLessThan(85);
      }
    },
  );
});
