import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import { inChroot, inspect, makeTinyRoot, recipeFor, useLocalMachine } from "../support/fixtures.ts";
import { DESCRIBE_TREE } from "../support/images.ts";
import { PROJECT } from "../support/machine.ts";

const tar = (source, more) => ({ method: "tar", source, ...more });

describe.runIf(canRun("loop"))("the method tar", () => {
  const machine = useLocalMachine();
  let tree;

  beforeAll(async () => {
    await makeTinyRoot(
      machine,
      `echo kept | tee etc/gone etc/.wh.gone etc/.wh..wh..opq boot/config var/lib/state home/zoë
       chown 1234:5678 home/zoë; chmod 4750 home/zoë; ln home/zoë home/twin; mknod tmp/null c 1 3
       setfattr -n user.note -v hello etc/gone; setcap cap_net_raw+p bin/busybox; truncate --size=3M var/hole`,
    );
    await machine.sh(`
      tar -C tiny --format=posix --xattrs --xattrs-include='*' --sparse -cf root.tar .
      gzip -1k root.tar; zstd -q root.tar; xz -0k root.tar; bzip2 -1k root.tar`);
    tree = await machine.sh(`${DESCRIBE_TREE}; describe_tree tiny`);
  });

  test.for(["tar", "tar.gz", "tar.zst", "tar.xz", "tar.bz2"])(
    "root.%s gives both roots the same tree, with names that a layer would take as whiteouts",
    async (ending) => {
      await machine.install(recipeFor([["/"], ["/"]], tar(`root.${ending}`)));
      expect(
        await inspect(machine, { a: 1, b: 2 }, `${DESCRIBE_TREE}; describe_tree a; describe_tree b`),
      ).toBe(`${tree}\n${tree}`);
    },
  );

  test("recipes/tarball.json spreads the archive over its filesystems", async () => {
    await machine.sh("mkdir out; ln root.tar.zst out/");
    await machine.install(readFileSync(join(PROJECT, "recipes/tarball.json"), "utf8"));
    const script = "cat r/etc/hostname boot/config var/lib/state; find r/{boot,var} -mindepth 1";
    expect(await inspect(machine, { boot: 1, r: 2, var: 3 }, script, "out/tarball.img")).toBe(
      "tarball\nkept\nkept",
    );
  });

  test("verify takes the file's digest and no other", async () => {
    const sha256 = await machine.sh("sha256sum root.tar.gz | cut -c-64");
    const recipe = (source) => recipeFor([["/"]], tar(source, { verify: { sha256 } }));
    expect((await machine.expectExit(4, recipe("root.tar.xz"))).stderr).toContain(sha256);
    await machine.sh("test ! -e disk.img");
    await machine.install(recipe("root.tar.gz"));
    expect(await inspect(machine, { r: 1 }, "cat r/etc/gone")).toBe("kept");
  });

  test("the plan knows the archive's commands and its size", async () => {
    const recipe = recipeFor([["/"]], tar("root.tar"), [inChroot("grub-mkconfig", "/boot/grub/grub.cfg")]);
    expect((await machine.expectExit(4, recipe)).stderr).toContain("the image has no grub-mkconfig");
    await machine.sh("head -c 20M /dev/urandom > big; cp root.tar big.tar; tar -rf big.tar big");
    const { stderr } = await machine.expectExit(8, recipeFor([["/", "ext4", 16]], tar("big.tar")));
    expect(stderr).toContain("the image does not fit");
    await machine.sh("test ! -e disk.img");
  });

  const lastEntry = "$(tar -tRf root.tar | awk -F'[ :]' 'END { print $2 * 512 }')";
  const damaged = /truncated|cannot be decompressed/;

  test.for([
    ["cut inside a file", "head -c 500K root.tar", /truncated/],
    ["cut after an entry", `head -c ${lastEntry} root.tar`, /truncated/],
    ["cut and then compressed", `head -c ${lastEntry} root.tar | gzip -1`, /truncated/],
    ["gzip without its checksum", "head -c -4 root.tar.gz", damaged],
    ["half a zstd", "head -c 300K root.tar.zst", damaged],
    ["half an xz", "head -c 300K root.tar.xz", damaged],
    ["a root inside a folder", "tar -c tiny", /holds no root/],
    [
      "a root inside a folder, beside a README",
      "touch README; tar -c README tiny",
      /no root at its top, but one in "?tiny/,
    ],
    ["a squashfs", "cat tiny.squashfs", /tar/],
    ["empty", ":", /truncated|holds no root/],
  ])("an archive that is %s is refused before the first write", async ([, command, message]) => {
    await machine.sh(`${command} > bad`);
    expect((await machine.expectExit(4, recipeFor([["/"]], tar("bad")))).stderr).toMatch(message);
    await machine.sh("test ! -e disk.img");
  });
});
