import { join } from "node:path";
import { beforeAll, beforeEach, describe, expect, test } from "vitest";
import { abRecipe, useAbSystem } from "../support/ab.ts";
import { ALL, canRun } from "../support/capabilities.ts";
import { inspect, oci } from "../support/fixtures.ts";
import { DESCRIBE_TREE, file } from "../support/images.ts";
import { PROJECT, quote } from "../support/machine.ts";
import { Random } from "../support/random.ts";
import { randomEdits } from "../support/tree-edits.ts";

const FIRST_SEED = Number(process.env.INSTALLER_TEST_SEED ?? 1);
const CHAINS = Number(process.env.INSTALLER_TEST_CASES ?? (ALL ? 20 : 1));
const UPGRADES_IN_CHAIN = 6;
const KILLER = join(PROJECT, "test/support/kill-at-write.mjs");

/** A script that describes a tree whole. XFS shows each ACL twice. */
const listing = (folder) =>
  `${DESCRIBE_TREE}\n describe_tree ${folder} | grep -v SGI_ACL; find ${folder} -type d -printf '%P %.17T@\\n' | sort | cat -v`;

describe.runIf(canRun("loop"))("upgrading by difference", () => {
  const system = useAbSystem();
  const { machine, images } = system;
  const storedBase = () => `var/lib/abroot/storage/blobs/${images.v1.layers[0].digest.replace(":", "/")}`;
  const inodes = () => system.look("stat -c '%i %z' b/usr/bin/busybox b/usr/same boot/vos-b/vmlinuz-1");

  async function expectRemade(warning) {
    const names = () => inspect(machine, {}, 'blkid -p -s UUID -s LABEL "$disk"p3 | cut -d: -f2');
    const before = await names();
    expect((await system.run("upgrade")).stderr).toMatch(warning);
    expect(await names()).toBe(before);
    expect(await system.look("cat b/usr/{same,release}; readlink b/usr/sbin/init")).toMatch(
      /same.*v2\n.*busybox/,
    );
  }

  beforeAll(async () => {
    const same = [
      file("boot/vmlinuz-1", "kernel"),
      file("usr/same", "a text that stays the same"),
      file("etc/same.conf", "a setting that stays"),
    ];
    await system.build("v1", same);
    await system.build("v2", same);
    await system.install("v1");
    await system.save();
    await system.publish("v2");
  });
  beforeEach(() => system.restore());

  test("the first upgrade writes no file that stays, and reads no layer that it had", async () => {
    const before = await inodes();
    await system.look(`echo garbage > ${storedBase()}`);
    expect((await system.run("upgrade")).stderr).not.toContain("damaged");
    expect(await system.look("cat b/usr/release")).toBe("v2");
    expect(await inodes()).toBe(before);
  });

  test("a file that both roots have lost comes from its layer, which is fetched again if it is damaged", async () => {
    await system.look(`echo x 1<> a/usr/bin/busybox; rm b/usr/bin/busybox; echo garbage > ${storedBase()}`);
    expect((await system.run("upgrade")).stderr).toContain("is damaged, and is removed");
    await system.look("cmp b/usr/bin/busybox $(command -v busybox)");
  });

  test("damaged listings and stamps are made anew", async () => {
    await system.look(`
      for file in $(find var/lib/abroot/storage/{listings,stamps} -type f); do
        printf damage | dd of=$file bs=1 seek=130 conv=notrunc status=none
      done`);
    await system.run("upgrade");
    expect(await system.look("cat b/usr/release; cmp b/usr/bin/busybox a/usr/bin/busybox")).toBe("v2");
  });

  test("a file that the disk has damaged, unknown to its filesystem, is noticed and mended", async () => {
    await machine.sh(`
      for offset in $(grep --only-matching --byte-offset --text 'a text that stays' disk.img | cut -d: -f1); do
        printf A | dd of=disk.img bs=1 seek=$offset conv=notrunc status=none
      done`);
    expect((await system.run("upgrade")).stderr).toMatch(/has damaged 1 .*"\/usr\/same"/);
    expect(await system.look("cat b/usr/same")).toBe("a text that stays the same");
  });

  test("nothing stays of what was built from a damaged file before the damage was found", async () => {
    await system.run("kargs add quiet");
    await system.run("kargs add splash");
    await system.look("echo mine > var/lib/abroot/etc/vos-a/local.conf");
    const disk = await machine.attach("disk.img");
    await machine.sh(`
      for offset in $(grep --only-matching --byte-offset --text 'a setting that stays' ${disk}p3 | cut -d: -f1); do
        printf A | dd of=${disk}p3 bs=1 seek=$offset conv=notrunc,fsync status=none
      done; losetup --detach ${disk}`);
    expect((await system.run("upgrade")).stderr).toMatch(/has damaged 1 .*"\/etc\/same.conf"/);
    expect(await system.look("cat b/{etc,sysconf}/same.conf")).toBe("a setting that stays".repeat(2));
    expect(await system.look("cat var/lib/abroot/etc/vos-b/local.conf")).toBe("mine");
    expect(await system.look("cat boot/vos-b/abroot.cfg")).toContain("quiet splash");
    await system.run("status --verify");
  });

  test.for([
    [
      "a squashfs",
      "mksquashfs tree image.file -no-progress -comp zstd -Xcompression-level 1; rm -r tree; unsquashfs -d tree image.file",
    ],
    ["an EROFS image", "mkfs.erofs --quiet -zlz4 image.file tree"],
  ])("%s is written by its difference too, and so is a copy of that root", async ([, pack]) => {
    await machine.sh(`
      rm -rf bundle tree image.file; umoci unpack --image image:v2 bundle; mv bundle/rootfs tree
      mkdir tree/usr/tree; cd tree/usr/tree; ${randomEdits(new Random(FIRST_SEED), 80)}
      cd ~-; ${pack}`);
    const before = await inodes();
    await system.run("upgrade --from image.file");
    await system.run("kargs add quiet");
    const expected = await machine.sh(listing("tree/usr/tree"));
    expect(await system.look(listing("b/usr/tree"))).toBe(expected);
    expect(await system.look(listing("a/usr/tree"))).toBe(expected);
    expect(await inodes()).toBe(before);
  });

  test.for([
    ["an inode", "clri /usr/same"],
    ["a folder", "zap_block -f /usr/sbin -p 85 0"],
  ])("a root with damage to %s is made anew, under its old UUID", async ([, request]) => {
    const disk = await machine.attach("disk.img");
    await machine.sh(`debugfs -w -R '${request}' ${disk}p3; losetup --detach ${disk}`);
    await expectRemade(/root B .* is made anew: the filesystem on \S+p3 is damaged at \S+\/usr\/s/);
    await inspect(machine, {}, 'e2fsck -f -n "$disk"p3');
  });

  test.for(["btrfs", "xfs"])("so is one on %s with an immutable entry", async (filesystem) => {
    await system.install("v1", { filesystem, sizes: { root: 320, shared: 320 } });
    await system.publish("v2");
    await system.look(`chattr +i b/usr${filesystem === "xfs" ? "" : "/release"}`);
    await expectRemade(/is made anew: .*not permitted/);
  });

  test("a squashfs's file signatures arrive, and so do the attributes of its top folder", async () => {
    await machine.sh(`
      rm -rf bundle tree image.file; umoci unpack --image image:v2 bundle; mv bundle/rootfs tree
      setfattr --name=security.ima --value=0x0404aabb tree/usr/same; setfattr --name=user.note --value=top tree
      mksquashfs tree image.file -quiet -no-progress -comp zstd -Xcompression-level 1`);
    await system.run("upgrade --from image.file");
    const attributes = await system.look("getfattr --dump --match=- --encoding=hex b b/usr/same");
    expect(attributes).toContain("security.ima=0x0404aabb");
    expect(attributes).toContain("user.note=0x746f70");
  });

  const seeds = Array.from({ length: CHAINS }, (_, index) => FIRST_SEED + index);
  test.for(seeds)(
    "every root of a chain equals umoci's unpack, after kills and tampering: seed %i",
    { timeout: 600_000 },
    async (seed) => {
      const random = new Random(seed);

      /** Edits the last image, and makes the next: with one more layer, or with one layer for the whole tree. */
      async function buildNext(edits) {
        const asOneLayer = `
        tar --create --file tree.tar --format=posix --sparse --xattrs --xattrs-include='*' --numeric-owner -C bundle/rootfs usr/tree
        umoci raw add-layer --image chain:base --tag next tree.tar`;
        await machine.sh(`
        mkdir -p bundle/rootfs/usr/tree; cd bundle/rootfs/usr/tree; ${randomEdits(random, edits)}; cd ~-
        ${random.chance(0.4) ? asOneLayer : "umoci repack --image chain:next bundle"}
        # umoci cannot unpack a layer of its own that replaces a folder with a symlink loop.
        umoci unpack --image chain:next unpacked || { rm -rf unpacked; ${asOneLayer}; umoci unpack --image chain:next unpacked; }
        rm -r bundle; mv unpacked bundle`);
        return machine.sh(listing("bundle/rootfs/usr/tree"));
      }

      await machine.sh(`
      rm -rf chain bundle unpacked disk.img; skopeo --insecure-policy copy --quiet oci:image:v1 oci:chain:base
      umoci unpack --image chain:base bundle`);
      await buildNext(80);
      await machine.install(
        abRecipe(oci("oci:chain:next"), {
          filesystem: random.pick(["ext4", "btrfs", "xfs"]),
          sizes: { root: 320, shared: 320 },
        }),
      );

      const upgrade = "upgrade --from oci:chain:next";
      let [present, spare] = ["a", "b"];
      for (let step = 1; step <= UPGRADES_IN_CHAIN; step++) {
        if (random.chance(0.5)) {
          await system.look(`cd ${spare}/usr/tree; ${randomEdits(random, 15)}`);
        }
        if (step % 3 === 0) {
          await buildNext(15);
          const before = `KILL_AT=${random.integer(1, 15)} NODE_OPTIONS=--import=${quote(KILLER)} bash -c '"$@"; exit' -`;
          expect((await system.exec(upgrade, { before })).status).toBe(137);
          expect((await system.status()).roots[`vos-${spare}`]).toBeNull();
        }
        const expected = await buildNext(25);
        await system.run(upgrade);
        expect(await system.look(listing(`${spare}/usr/tree`)), `upgrade ${step}`).toBe(expected);
        [present, spare] = [spare, present];
      }
    },
  );
});
