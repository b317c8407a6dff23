import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import {
  debian,
  inChroot,
  inspect,
  onHost,
  recipeFor,
  squashfs,
  useLocalMachine,
} from "../support/fixtures.ts";
import { INITRAMFS_TOOLS } from "../support/initramfs.ts";
import { PROJECT, quote } from "../support/machine.ts";

const PASSWORD = `p:a$(id) "s's" \\ é`;
const FULL_NAME = `Zoë "Z" O'Neil $HOME \\`;

describe.runIf(canRun("loop"))("post-installation steps on Debian", () => {
  const machine = useLocalMachine({ keepDisks: true });
  const inRoot = (script, root = 1) =>
    inspect(machine, { r: root }, `chroot r bash -c ${quote(`set -euo pipefail; ${script}`)}`);
  let result;

  beforeAll(async () => {
    await machine.sh(
      `mksquashfs ${debian()}/root debian.squashfs -quiet -no-progress -noI -noD -noF -wildcards -e 'boot/*' usr/lib/modules`,
    );
    await machine.sh(
      "cat > password; printf '# unwanted\\r\\nisal\\r\\n\\r\\nnot-there\\r\\nudftools\\r\\n' > remove; echo 'echo hello' > 42_hello",
      `${PASSWORD}\n`,
    );
    const inB = (step) => ({ ...step, root: "b" });
    const recipe = recipeFor(
      [
        ["/", "ext4", 1024],
        ["/", "ext4", 1024],
      ],
      squashfs("debian.squashfs"),
      [
        inChroot(
          "shell",
          "mkdir -p /home/zoe/.config",
          "echo '10.0.0.9 printer' > /etc/hosts",
          "sed -i '/fr_FR.UTF-8/d; s/^# it_IT.UTF-8/it_IT.UTF-8/' /etc/locale.gen",
        ),
        onHost(
          "shell",
          `printf '%s\\n' '# Mine' 'GRUB_TIMEOUT=5' 'GRUB_CMDLINE_LINUX="a' 'b"' '#GRUB_GFXMODE=640x480' 'LAST=1' > /mnt/a/etc/default/grub`,
        ),
        inChroot("adduser", "zoe", FULL_NAME, ["sudo", "audio"], { file: "password" }, 1200, 1300),
        inChroot("adduser", "locked", "", [], "", 1201, 100),
        inChroot("hostname", "first"),
        inChroot("hostname", "second"),
        inChroot("timezone", "America/Sao_Paulo"),
        ...["it_IT.UTF-8", "fr_FR.UTF-8", "de_DE.UTF-8"].map((code) => inChroot("locale", code)),
        inChroot("keyboard", "de", "pc105", "nodeadkeys"),
        inChroot("keyboard", "fr", "pc105", ""),
        inB(inChroot("keyboard", "ru", "pc104", "")),
        inChroot("pkgremove", "remove", "apt-get purge -y"),
        inChroot(
          "grub-default-config",
          "GRUB_TIMEOUT=0",
          'GRUB_CMDLINE_LINUX="quiet splash"',
          "GRUB_GFXMODE=auto",
          "GRUB_DISTRIBUTOR=Ann's OS; touch /injected",
        ),
        inChroot("grub-add-script", "42_hello"),
        inChroot("grub-remove-script", "30_os-prober", "20_linux_xen"),
      ],
    );
    result = await machine.install(recipe, { flags: "-vv" });
  });

  test("adduser keeps the name, groups, uid and gid, and hands over an existing home", async () => {
    expect(
      (await inRoot("getent passwd zoe; id zoe; stat --format=%U /home/zoe /home/zoe/.config")).split("\n"),
    ).toEqual([
      `zoe:x:1200:1300:${FULL_NAME}:/home/zoe:/bin/bash`,
      "uid=1200(zoe) gid=1300(zoe) groups=1300(zoe),27(sudo),29(audio)",
      "zoe",
      "zoe",
    ]);
  });

  test("adduser sets exactly the password's bytes, and shows them nowhere", async () => {
    const hash = await inRoot("getent shadow zoe | cut -d: -f2");
    expect(
      await machine.sh(`perl -e 'print crypt($ARGV[0], $ARGV[1])' ${quote(PASSWORD)} ${quote(hash)}`),
    ).toBe(hash);
    expect(result.stderr).not.toContain("p:a$");
  });

  test("adduser with an empty password allows no password login", async () => {
    expect(
      await inRoot("passwd --status locked | cut -d' ' -f2; id -gn locked; ls /home/locked/.bashrc"),
    ).toBe("L\nusers\n/home/locked/.bashrc");
  });

  test("hostname makes the name resolve, and keeps other hosts", async () => {
    const lookups = await inRoot(
      "cat /etc/hostname; for name in second printer localhost first; do getent -s files hosts $name | xargs || true; done",
    );
    expect(lookups).toBe("second\n127.0.1.1 second.localdomain second\n10.0.0.9 printer\n::1 localhost\n");
  });

  test("timezone sets the zone that date uses", async () => {
    expect(await inRoot("cat /etc/timezone; env -u TZ date -d 2024-06-01 +%z")).toBe(
      "America/Sao_Paulo\n-0300",
    );
  });

  test("locale generates one whose line was enabled, missing or commented, and the last is the default", async () => {
    expect(
      await inRoot(
        "locale -a | grep _ | xargs; set -a; . /etc/default/locale; env -u LC_ALL date -d 2024-03-04 +%A",
      ),
    ).toBe("de_DE.utf8 fr_FR.utf8 it_IT.utf8\nMontag");
  });

  test("keyboard layouts add up, and one without Latin letters gets a Latin one", async () => {
    const read = '. /etc/default/keyboard; echo "$XKBMODEL $XKBLAYOUT $XKBVARIANT $XKBOPTIONS"';
    expect(await inRoot(read)).toBe("pc105 de,fr nodeadkeys, grp:alt_shift_toggle");
    expect(await inRoot(read, 2)).toBe("pc104 us,ru , grp:alt_shift_toggle");
    expect(await inRoot("zcat /etc/console-setup/cached_*.kmap.gz | grep '^keycode 21 '")).toMatch(
      /^keycode 21 = \+?U\+007a /,
    );
  });

  test("pkgremove removes what is installed, and warns of the rest", async () => {
    expect(
      await inRoot(
        "grep -cE '^Package: (isal|udftools|parted)$' /var/lib/dpkg/status; test ! -e /usr/bin/igzip",
      ),
    ).toBe("1");
    expect(result.stderr).toContain("warning: not installed, so not removed: not-there\n");
  });

  test("grub-default-config edits in place, and text stays text", async () => {
    expect(
      (
        await inRoot(
          'cat /etc/default/grub; . /etc/default/grub; echo "$GRUB_DISTRIBUTOR"; test ! -e /injected',
        )
      ).split("\n"),
    ).toEqual([
      "# Mine",
      "GRUB_TIMEOUT=0",
      'GRUB_CMDLINE_LINUX="quiet splash"',
      "#GRUB_GFXMODE=640x480",
      "GRUB_GFXMODE=auto",
      "LAST=1",
      `GRUB_DISTRIBUTOR="Ann's OS; touch /injected"`,
      "Ann's OS; touch /injected",
    ]);
  });

  test("grub-add-script and grub-remove-script change what run-parts finds", async () => {
    const scripts = await inRoot("run-parts --test /etc/grub.d; /etc/grub.d/42_hello");
    expect(scripts).toMatch(/10_linux\n.*42_hello\nhello$/s);
    expect(scripts).not.toMatch(/os-prober|xen/);
  });

  test.for([
    [inChroot("locale", "de_DE.UFT-8"), 3, 'hint: did you mean "de_DE.UTF-8"?'],
    [inChroot("timezone", "Europe/Atlantis"), 3, "no time zone Europe/Atlantis"],
    [inChroot("adduser", "ann", "Ann", ["nobody-has-this"]), 3, "the system has no group nobody-has-this"],
    [inChroot("grub-remove-script", "99_absent"), 3, "/etc/grub.d has no 99_absent"],
  ])("%j is refused before the first write", async ([step, status, message]) => {
    const recipe = {
      ...recipeFor([["/", "ext4", 1024]], squashfs("debian.squashfs"), [step]),
      disks: { main: { image: "other.img", size: 1100 } },
    };
    expect((await machine.expectExit(status, recipe)).stderr).toContain(message);
    await machine.sh("test ! -e other.img");
  });

  test.runIf(process.arch === "x64")(
    "recipes/minimal.json gets an initramfs, GRUB in the MBR and a menu that finds the root by UUID",
    async () => {
      await machine.sh(`mkdir -p out; ln -sfn ${debian()}/root.squashfs out/debian.squashfs`);

      await machine.install(readFileSync(join(PROJECT, "recipes/minimal.json"), "utf8"));

      const script = `
      head -c 440 $disk | grep -ac GRUB
      chroot r grub-script-check /boot/grub/grub.cfg
      ${INITRAMFS_TOOLS}
      unpack r/boot/initrd.img-* initramfs; find initramfs | grep -c /ext4.ko
      grep -o 'root=[^ ]*=[^ ]*' r/boot/grub/grub.cfg | sort -u
      blkid -p -o value -s UUID $disk'p1'`;
      const [grub, module, root, uuid] = (await inspect(machine, { r: 1 }, script, "out/minimal.img")).split(
        "\n",
      );
      expect([grub, module, root]).toEqual(["1", "1", `root=UUID=${uuid}`]);
      await machine.sh(`udevadm settle || true; test ! -L /dev/disk/by-uuid/${uuid}`);
    },
  );

  test("recipes/oci-two-roots.json fills both roots from a layout that umoci made", async () => {
    await machine.sh(`
      umoci init --layout images; umoci new --image images:v1
      umoci insert --image images:v1 ${debian()}/root/etc /etc`);
    await machine.install(readFileSync(join(PROJECT, "recipes/oci-two-roots.json"), "utf8"));
    const script = "cat {a,b}/etc/hostname; umoci list --layout v/storage";
    expect(await inspect(machine, { a: 1, b: 2, v: 3 }, script, "out/oci.img")).toBe(
      "appliance\nappliance\nv1",
    );
  });
});
