// The sources that the kernel unpacks: EROFS, squashfs layers, and a squashfs that wraps a filesystem's image.

import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import {
  inChroot,
  inspect,
  makeTinyRoot,
  recipeFor,
  squashfs,
  useLocalMachine,
} from "../support/fixtures.ts";
import { DESCRIBE_TREE } from "../support/images.ts";
import { PROJECT, quote } from "../support/machine.ts";
import { listen } from "../support/network.ts";

const erofs = (source = "tiny.erofs") => ({ method: "erofs", source });
const LAYERS = ["tiny.squashfs", "mid.squashfs", "top.squashfs"];
const SOURCES = [
  ["EROFS", erofs(), "tiny"],
  ["layers", squashfs(LAYERS), "merged"],
  ["a wrapped ext4", squashfs("ext4.squashfs"), "tiny"],
];
const ONE_ROOT = [["/", "ext4", 32]];

describe.runIf(canRun("loop"))("sources that are mounted", () => {
  const machine = useLocalMachine();
  const describeTree = (folder) => `${DESCRIBE_TREE}; describe_tree ${folder}`;
  const asNobody = (words) =>
    machine.exec(
      `setpriv --reuid=65534 --regid=65534 --clear-groups ${quote(process.execPath)} dist/installer.js ${words}`,
    );
  const planAsNobody = async (recipe) => {
    await machine.sh("cat > plan.json; chmod 644 plan.json", JSON.stringify(recipe));
    const { stdout, stderr } = await asNobody("plan plan.json");
    return stdout + stderr;
  };
  const expectRefusal = async (status, installation, message) => {
    expect((await machine.expectExit(status, recipeFor(ONE_ROOT, installation))).stderr).toMatch(message);
    await machine.sh("test ! -e disk.img");
  };

  beforeAll(async () => {
    await makeTinyRoot(
      machine,
      `mkdir -p opt/{acl,opaque/deep,gone,both,becomes-file} var/lib/dpkg usr/{bin,sbin}
       touch opt/{acl/older,opaque/deep/low,gone/low,both/low,becomes-file/low,becomes-folder} usr/sbin/grub-mkconfig
       echo data | tee boot/config home/zoë $'home/new\\nline' $'home/\\xff' 'home/back\\\\nslash'
       printf 'Package: tool\\nStatus: install ok installed\\nArchitecture: all\\nVersion: 1\\n' > var/lib/dpkg/status
       chown 1234:5678 home/zoë; chmod 4750 home/zoë; ln home/zoë home/twin; mknod tmp/null c 1 3; mkfifo tmp/pipe
       setfattr -n user.note -v hello home/zoë; setcap cap_net_raw+p bin/busybox; truncate --size=1M home/hole
       setfattr -n security.selinux -v system_u:object_r:boot_t:s0 boot/config
       find . -exec touch -h -d @1700000000 {} +`,
    );
    await machine.sh(`
      squash() { mksquashfs "$1" "$1.squashfs" -quiet -no-progress -comp zstd -Xcompression-level 1; }
      mkdir -p mid/{opt/{opaque/deep,both,becomes-folder,new},usr/sbin} top/opt/{gone,both}
      (cd mid; touch opt/{opaque/deep/mid,both/mid,becomes-file,becomes-folder/mid}
       for name in opt/gone opt/new/stray usr/sbin/grub-mkconfig; do mknod $name c 0 0; done
       setfattr -n trusted.overlay.opaque -v y opt/opaque usr/sbin; setfattr -n trusted.overlay.impure -v y opt)
      echo top | tee top/opt/{gone/top,both/mid}; setfattr -n trusted.overlay.origin -v x top/opt/both/mid
      find mid top -exec touch -h -d @1700000000 {} +
      squash mid; squash top

      # squashfs has no ACLs, so they are added only now.
      cp -a tiny merged
      (cd merged; rm -r opt/{opaque/deep/low,gone/low,becomes-*} usr/sbin/grub-mkconfig; mkdir opt/{new,becomes-folder}
       for name in opaque/deep/mid becomes-file becomes-folder/mid; do cp -p ../mid/opt/$name opt/$name; done
       for name in gone/top both/mid; do cp -p ../top/opt/$name opt/$name; done)
      acl=0x0200000001000700ffffffff02000500d204000004000500ffffffff10000500ffffffff20000500ffffffff
      setfattr -n system.posix_acl_default -v $acl tiny/opt/acl; setfattr -n system.posix_acl_access -v $acl tiny/opt/both/low

      mkfs.erofs --quiet -zlz4 --preserve-mtime tiny.erofs tiny
      mkdir -p ext4/LiveOS; mkfs.ext4 -q -d tiny ext4/LiveOS/rootfs.img 16M; squash ext4
      cp -r ${quote(PROJECT)}/dist .; echo '{"type":"module"}' > package.json; chmod 777 .`);
  });

  test.for(SOURCES)("%s: both roots and /home get the whole tree", async ([, installation, tree]) => {
    const parts = ["/", "/", "/home"].map((target) => [target, "ext4", 32]);
    await machine.install(recipeFor(parts, installation));
    const expected = await machine.sh(describeTree(tree));
    for (const root of [1, 2]) {
      const script = `test -z "$(ls r/home)"; mount --bind home r/home; ${describeTree("r")}`;
      expect(await inspect(machine, { r: root, home: 3 }, script)).toBe(expected);
    }
  });

  test("a wrapped XFS is installed from a URL", async () => {
    await machine.sh(
      "mkdir -p xfs/LiveOS; truncate -s 300M xfs/LiveOS/ext3fs.img; mkfs.xfs -q xfs/LiveOS/ext3fs.img",
    );
    await machine.withMounted({ inner: "xfs/LiveOS/ext3fs.img" }, "cp -a tiny/. inner; umount inner");
    await machine.sh("mksquashfs xfs xfs.squashfs -quiet -no-progress -comp lz4");
    const bytes = readFileSync(join(machine.folder, "xfs.squashfs"));
    const server = await listen((_, response) =>
      response.writeHead(200, { "content-length": bytes.length }).end(bytes),
    );
    await machine.install(recipeFor(ONE_ROOT, squashfs(`http://${server}/xfs.squashfs`)));
    expect(await inspect(machine, { r: 1 }, "cat r/home/twin; test ! -e r/LiveOS")).toBe("data");
  });

  test("an ext4 whose journal wants replaying is installed as it is, with a warning", async () => {
    await machine.sh(`
      cp -r ext4 dirty; debugfs -w -R 'feature needs_recovery' dirty/LiveOS/rootfs.img
      mksquashfs dirty dirty.squashfs -quiet -no-progress -comp lz4`);
    const { stderr } = await machine.install(recipeFor(ONE_ROOT, squashfs("dirty.squashfs")));
    expect(stderr).toContain("LiveOS/rootfs.img was not unmounted cleanly");
  });

  test("the plan sees the merged tree and the EROFS without root, and says what it cannot see", async () => {
    const steps = [inChroot("grub-mkconfig", "/boot/grub/grub.cfg")];
    const plan = (installation) => planAsNobody(recipeFor(ONE_ROOT, installation, steps));
    await machine.sh(`
      mkdir -p hiding/usr/sbin; setfattr -n trusted.overlay.opaque -v y hiding/usr/sbin
      mksquashfs hiding hiding.squashfs -quiet -no-progress; mkfs.erofs --quiet merged.erofs merged`);
    const lacksTool = "the image has no grub-mkconfig";
    expect(await plan(squashfs(["tiny.squashfs", "top.squashfs"]))).not.toContain(lacksTool);
    expect(await plan(squashfs(["tiny.squashfs", "hiding.squashfs"]))).toContain(lacksTool);
    expect(await plan(squashfs(LAYERS))).toContain(lacksTool);
    expect(await plan(erofs("merged.erofs"))).toContain(lacksTool);
    expect(await plan(squashfs("ext4.squashfs"))).toContain("which only root can open");
  });

  test("diff and new know an EROFS by its content, and diff looks inside a wrapper", async () => {
    await machine.sh(`
      cp -a tiny newer; sed -i 's/Version: 1/Version: 2/' newer/var/lib/dpkg/status
      mkfs.erofs --quiet -zlz4 newer.img newer`);
    const upgraded = [{ name: "tool", previous_version: "1", new_version: "2" }];
    expect(JSON.parse((await asNobody("diff tiny.erofs newer.img --json")).stdout)).toMatchObject({
      upgraded,
    });
    const run = async (words) => JSON.parse(await machine.sh(`${machine.program} ${words}`));
    expect(await run("diff ext4.squashfs newer.img --json")).toMatchObject({ upgraded });
    const recipe = await run("new --preset single --disk new.img --size 4GiB --source newer.img");
    expect(recipe.installation).toEqual(erofs("newer.img"));
  });

  test("every layer is verified, by its digest or by the signature beside it", async () => {
    const sha256 = (await machine.sh(`sha256sum ${LAYERS.join(" ")} | cut -c-64`)).split("\n");
    const verified = (verify) => ({ ...squashfs(LAYERS), verify });
    await expectRefusal(3, verified({ sha256: sha256[2] }), 'one "sha256" for each file');
    await expectRefusal(3, verified({ key: "key.pub", signature: "top.sig" }), "cannot cover several layers");
    await expectRefusal(
      4,
      verified({ sha256: sha256.with(1, sha256[0]) }),
      /the layer mid.squashfs: .*wants/,
    );

    const sign = (name) =>
      machine.sh(`openssl dgst -sha256 -sign key.pem ${name} | base64 -w0 > ${name}.sig`);
    await machine.sh(
      "openssl ecparam -genkey -name prime256v1 -noout -out key.pem; openssl ec -in key.pem -pubout -out key.pub",
    );
    await sign("mid.squashfs");
    await sign("top.squashfs");
    await expectRefusal(4, verified({ key: "key.pub" }), "the layer tiny.squashfs");
    await machine.sh("cp top.squashfs.sig tiny.erofs.sig");
    await expectRefusal(4, { ...erofs(), verify: { key: "key.pub" } }, "signature");
    await sign("tiny.squashfs");
    await machine.install(recipeFor(ONE_ROOT, verified({ key: "key.pub", sha256 })));
  });

  const patched = (offset, bytes) =>
    `cp tiny.erofs bad; printf '${bytes}' | dd of=bad bs=1 seek=${offset} conv=notrunc status=none`;
  const layerWith = (xattr) => `mkdir -p in/d; setfattr -n ${xattr} -v /x in/d; mksquashfs in bad -quiet`;
  const wrapping = (script) =>
    `mkdir -p in/LiveOS; ${script} > in/LiveOS/rootfs.img; mksquashfs in bad -quiet`;
  const withBadLayer = squashfs(["tiny.squashfs", "bad"]);

  test.for([
    ["a truncated EROFS", "head -c 100K tiny.erofs > bad", erofs("bad"), "truncated"],
    ["an unknown compression", patched(1104, "\\3\\0\\0\\0\\40\\0"), erofs("bad"), "compression number 5"],
    ["an EROFS that the kernel refuses", patched(1028, "junk"), erofs("bad"), "cannot mount the EROFS"],
    ["a redirect", layerWith("trusted.overlay.redirect"), withBadLayer, '"/d" has trusted.overlay.redirect'],
    ["a metacopy", layerWith("trusted.overlay.metacopy"), withBadLayer, "trusted.overlay.metacopy"],
    ["a wrapper of something else", wrapping("seq 9999"), squashfs("bad"), "neither ext4 nor XFS"],
    [
      "a truncated ext4",
      wrapping("head -c 1M ext4/LiveOS/rootfs.img"),
      squashfs("bad"),
      "cannot mount LiveOS",
    ],
  ])("%s is refused before the first write", async ([, script, installation, message]) => {
    await machine.sh(`rm -rf in bad; ${script}`);
    await expectRefusal(4, installation, message);
  });

  test("root B is abandoned when it fills up", async () => {
    await machine.sh(
      "cp -a tiny big; head -c 12M /dev/urandom > big/zz-last; mkfs.erofs --quiet big.erofs big",
    );
    const { stderr } = await machine.install(recipeFor([...ONE_ROOT, ["/", "ext4", 16]], erofs("big.erofs")));
    expect(stderr).toMatch(/root B .*stays empty/);
    expect(await inspect(machine, { a: 1, b: 2 }, "cmp {a,big}/zz-last; ls b")).toBe("lost+found");
  });

  test("a run that is stopped while it copies keeps no image mounted or attached", async () => {
    await machine.sh(`
      mkdir stopping; printf '#!/bin/sh\\n[ $1 != --extract ] || kill -$SIGNAL $PPID\\nexec %s "$@"\\n' "$(command -v tar)" > stopping/tar
      chmod +x stopping/tar`);
    const recipe = recipeFor(ONE_ROOT, squashfs("ext4.squashfs"));
    const stoppedBy = (signal) => ({ before: `SIGNAL=${signal} PATH=$PWD/stopping:$PATH` });
    await machine.expectExit(7, recipe, stoppedBy("TERM"));
    expect((await machine.run(recipe, stoppedBy("KILL"))).stderr).toMatch(/Unpacking ext4.squashfs\n$/);
    await expect.poll(() => machine.sh("losetup --associated ext4.squashfs"), { timeout: 20_000 }).toBe("");
    await machine.install(recipe);
  });
});
