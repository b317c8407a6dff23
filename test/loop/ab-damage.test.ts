import { randomBytes } from "node:crypto";
import { beforeAll, beforeEach, describe, expect, test } from "vitest";
import { useAbSystem } from "../support/ab.ts";
import { canRun } from "../support/capabilities.ts";
import { inspect } from "../support/fixtures.ts";
import { file } from "../support/images.ts";

const BOTH = { default: "b", a: "v1", b: "v2" };
/** Leaves a mounted volume about this many MiB. */
const leaving = (folder, mebibytes) =>
  `fallocate --length $(($(df --output=avail ${folder} | tail -1) - ${mebibytes * 1024}))K ${folder}/filler`;

describe.runIf(canRun("loop"))("an A/B system that is damaged or full", () => {
  const system = useAbSystem();
  const { machine, images } = system;
  const onDisk = (script) => inspect(machine, {}, script);
  const wipe = (number) =>
    onDisk(`dd if=/dev/zero of="$disk"p${number} bs=1M count=2 conv=fsync status=none`);

  beforeAll(async () => {
    for (const name of ["v1", "v2", "v3"]) {
      await system.build(name, [file("usr/text", "a text to be damaged")]);
    }
    await system.install("v1", { sizes: { root: 48, shared: 96, boot: 48 } });
    await system.run("upgrade --from oci:image:v2");
    await system.note("good");
    await system.save();
  });
  beforeEach(() => system.restore());

  test("status --verify passes both roots, and names every kind of difference", async () => {
    expect((await system.run("status --verify")).stdout).toContain(
      "vos-a matches its index.\nvos-b matches its index.",
    );
    await system.look(`
      cd b; rm usr/bin/cat; touch $'usr/new\\nline'; chmod 600 etc/passwd; setfattr -n user.x -v 1 usr/release
      ln -sfn elsewhere usr/bin/ls; echo x 1<> ../boot/vos-b/vmlinuz-1`);
    await machine.sh(`
      for offset in $(grep --only-matching --byte-offset --text 'a text to be' disk.img | cut -d: -f1); do
        printf A | dd of=disk.img bs=1 seek=$offset conv=notrunc status=none
      done`);
    expect(JSON.parse((await system.run("status --verify --json", { status: 4 })).stdout).verified).toEqual({
      "vos-a": { changed: ["/usr/text"], missing: [], added: [] },
      "vos-b": {
        changed: ["/boot/vos-b/vmlinuz-1", "/etc/passwd", "/usr/bin/ls", "/usr/release", "/usr/text"],
        missing: ["/usr/bin/cat"],
        added: ["/usr/new\nline"],
      },
    });
  });

  test.for([
    ["its signature is lost", () => wipe(2)],
    ["it cannot be mounted", () => onDisk('debugfs -w -R "clri <2>" "$disk"p2')],
  ])("the other root is no goal for a rollback, and an upgrade makes it anew, if %s", async ([, ruin]) => {
    const names = () => onDisk('blkid -p -s UUID -s LABEL "$disk"p2 | cut -d: -f2');
    const before = await names();
    await ruin();
    expect((await system.run("rollback --force", { status: 4 })).stderr).toContain("is not whole");
    expect((await system.run("status --verify", { status: 4 })).stdout).toContain("vos-a cannot be read");
    expect((await system.run("upgrade --from oci:image:v3")).stderr).toContain("root A (vos-a) is made anew");
    expect(await names()).toBe(before);
    expect(await system.menu()).toEqual({ default: "a", a: "v3", b: "v2" });
  });

  test("a filesystem that somebody made in the other root's place stays", async () => {
    await onDisk('mkfs.ext4 -q -F -L photos "$disk"p2');
    expect((await system.run("upgrade --force --from oci:image:v3", { status: 8 })).stderr).toContain(
      "vos-a is missing",
    );
    expect(await onDisk('blkid -p -s LABEL -o value "$disk"p2')).toBe("photos");
  });

  test("a ruined default root is left by a rollback, and then made anew", async () => {
    await wipe(3);
    expect((await system.run("upgrade --from oci:image:v3", { status: 8 })).stderr).toContain(
      "installer rollback --disk",
    );
    await system.run("rollback");
    expect(await system.status()).toMatchObject({ default: "vos-a", rejected: [], roots: { "vos-b": null } });
    await system.run("upgrade --from oci:image:v2");
    expect(await system.menu()).toEqual(BOTH);
  });

  test("a rollback to a root that has lost a file needs --force, and one without a kernel is refused", async () => {
    await system.look("rm a/usr/text");
    expect((await system.run("rollback", { status: 4 })).stderr).toContain("/usr/text is changed or missing");
    await system.run("rollback --force");
    await system.look("rm boot/vos-b/vmlinuz-1");
    expect((await system.run("rollback --force", { status: 4 })).stderr).toContain("it has no kernel");
  });

  test("a ruined environment block is made anew, even on a full boot volume", async () => {
    await system.look(`
      rm boot/grub/grub.cfg.previous
      dd if=/dev/zero of=boot/grub/abroot.env bs=512 count=1 conv=notrunc status=none
      cat /dev/zero > boot/large 2>/dev/null || sync -f boot
      for number in $(seq 3000); do echo x > boot/small-$number || break; done 2>/dev/null`);
    await system.run("rollback");
    expect(await system.look("grub-editenv boot/grub/abroot.env list")).toBe("");
  });

  test("a rollback names the unattended upgrades and the signers that it brings back", async () => {
    await system.configure("a", { auto: { mode: "reboot" } });
    await system.configure("b", { verify: { identity: "ci@example.org", issuer: "https://example.org" } });
    await system.look("rm -r var/lib/abroot/etc/vos-b-pending");
    const { stderr } = await system.run("rollback");
    expect(stderr).toContain('brings back the setting "auto": {"mode":"reboot"}');
    expect(stderr).toContain("trusts other signers");
  });

  test("a rollback needs no free block on any volume, and rejects the image whatever the clock said", async () => {
    await system.look(`
      rm boot/grub/grub.cfg.previous
      sed -i -E '/^# state/s/("timestamp":")[0-9]{4}/\\12099/' boot/grub/grub.cfg
      for folder in boot var; do
        cat /dev/zero > $folder/large || sync -f $folder
        for number in $(seq 3000); do echo x > $folder/small-$number || break; done
      done 2>/dev/null`);
    await system.run("rollback");
    expect(await system.status()).toMatchObject({ default: "vos-a", rejected: [images.v2.digest] });
  });

  test.for([
    [
      "a kernel",
      [file("boot/vmlinuz-1", randomBytes(6 << 20))],
      leaving("boot", 4),
      "the boot volume vos-boot has room for",
    ],
    [
      "what it ships in /var",
      [file("var/lib/maps", Buffer.alloc(24 << 20, 1))],
      leaving("var", 20),
      "/var has room for",
    ],
    [
      "its number of files",
      Array.from({ length: 12_500 }, (_, index) => file(`usr/many/${index}`, "")),
      ":",
      /vos-a\) has room for \d+ files/,
    ],
  ])(
    "an image that does not fit because of %s is refused while both roots are whole",
    async ([, entries, fill, message]) => {
      await system.build("large", entries);
      await system.look(fill);
      expect((await system.run("upgrade --from oci:image:large", { status: 8 })).stderr).toMatch(message);
      expect(await system.menu()).toEqual(BOTH);
    },
  );

  test("a kernel's folder of device trees goes with it", async () => {
    await system.build("board", [file("boot/dtb-1/board.dtb", "tree")]);
    await system.run("upgrade --from oci:image:board");
    expect(await system.look("cat boot/vos-a/dtb-1/board.dtb")).toBe("tree");
  });
});
