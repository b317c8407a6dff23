import { readFileSync } from "node:fs";
import { beforeAll, beforeEach, describe, expect, test } from "vitest";
import { abRecipe, BOOT_TOOLS, script, useAbSystem } from "../support/ab.ts";
import { canRun } from "../support/capabilities.ts";
import { inChroot, oci } from "../support/fixtures.ts";
import { directory, file } from "../support/images.ts";

const PASSWORD = "set superusers=admin\npassword_pbkdf2 admin grub.pbkdf2.sha512.10000.AA.BB";

/** The stand-ins write what the real tools would derive from their inputs. */
const release = (name, kargs) => [
  ...BOOT_TOOLS,
  file("usr/sbin/ldconfig", readFileSync("/sbin/ldconfig"), { mode: 0o755 }),
  script(
    "usr/sbin/update-ca-certificates",
    "cat /usr/release /usr/local/share/*.crt > /etc/ssl/certs/ca-certificates.crt",
  ),
  script(
    "usr/sbin/locale-gen",
    "mkdir -p /usr/lib/locale; cat /etc/locale.gen /proc/sys/kernel/random/uuid > /usr/lib/locale/locale-archive",
  ),
  script("usr/sbin/update-initramfs", "cat /usr/release /usr/local/sbin/* > /boot/initrd.img-1; true"),
  file("etc/ld.so.conf", "/usr/local/lib\n"),
  file("etc/ssl/certs/ca-certificates.crt", `${name}\n`),
  file("etc/locale.gen", "# de_DE\n"),
  file("etc/default/grub", `GRUB_CMDLINE_LINUX="${kargs}"\n`),
  file("etc/shadow", "root:$6$first:1::::::\n"),
  ...["labelled", "locked"].map((same) => file(`etc/${same}`, "same\n")),
  ...["early", "late", "merged"].map((contested) => file(`etc/${contested}`, `${name}\n`)),
  directory("etc/grub.d"),
  directory("usr/local"),
  file("opt/db/server"),
  directory("var/opt/db", { mode: 0o700 }),
  file("var/opt/db/rows"),
];

describe.runIf(canRun("loop"))("an A/B system that somebody has lived in", () => {
  const system = useAbSystem();
  const { machine } = system;

  beforeAll(async () => {
    await system.build("v1", release("v1", "quiet old"));
    await system.build("v2", release("v2", "quiet needed=1"));
    await system.build("v3", [...release("v2", "quiet needed=1"), file("usr/third")]);
    const steps = [
      inChroot(
        "shell",
        "echo de_DE > /etc/locale.gen; locale-gen; mkdir /usr/local/share; echo step > /usr/local/share/a.crt",
      ),
    ];
    const recipe = abRecipe(oci("oci:image:v1"), { steps });
    recipe.mountpoints[3].options = "nosuid";
    await machine.install(recipe);
    await system.booted(
      "a",
      `mkdir -p home/ada/share usr/local/{lib,sbin} etc/systemd/system; echo notes > home/ada/notes
      echo 'files:/share /home/ada/share nfs nofail 0 0' >> etc/fstab
      printf '[Mount]\\nWhere=/data\\n' > etc/systemd/system/data.mount
      cp -L /usr/lib/*/libz.so.1 usr/local/lib/; chroot . /sbin/ldconfig
      echo own > usr/local/share/b.crt; chroot . /sbin/update-ca-certificates
      echo unlocker > usr/local/sbin/unlock
      setfattr -n user.reviewed -v yes etc/labelled; setfacl -m u:7:r etc/shadow; chattr +i etc/locked
      printf '#!/bin/sh\\ncat <<END\\n%s\\nEND\\n' '${PASSWORD}' > etc/grub.d/40_custom; chmod +x etc/grub.d/40_custom
      echo quiet old mine=1 > etc/abroot/kargs
      echo mine | tee etc/early > etc/merged`,
    );
    await system.run("upgrade --from oci:image:v2");
    await system.booted("a", "echo mine > etc/late");
    await system.note("good");
    await system.run("settle");
    await system.save();
  });
  beforeEach(() => system.restore());

  test("keeps its homes and mountpoints, and /var is checked and mounted as fstab says", async () => {
    expect(
      await system.booted("b", "cat home/ada/notes run/checked; ls -d data; findmnt -no VFS-OPTIONS var"),
    ).toMatch(/^notes\n-a \/dev\/shared\ndata\nrw,nosuid,relatime$/);
    await system.booted("b", "sed -i 's/nosuid/nodev,noatime,nofail,x-mine/' etc/fstab");
    expect(await system.booted("b", "findmnt -no VFS-OPTIONS var")).toBe("rw,nodev,noatime");
  });

  test("has a /opt that is not mixed with /var/opt, unless it has been so before", async () => {
    expect(await system.booted("b", "stat -c %a opt/db; ls opt/db")).toBe("755\nserver");
    await system.look("rm -r var/lib/abroot/opt; echo kept > var/opt/mine");
    expect(await system.booted("b", "cat opt/mine")).toBe("kept");
  });

  test("keeps attributes, ACLs and chattr's flags that are all that changed of a file", async () => {
    const attributes =
      "getfattr --only-values -n user.reviewed etc/labelled; echo; getfacl -cn etc/shadow | grep :7:; lsattr etc/locked";
    expect(await system.booted("b", attributes)).toMatch(/^yes\nuser:7:r--\n-+i-/);
  });

  test("gets derived files made anew from both sides, and an initramfs that sees /usr/local", async () => {
    expect(
      await system.booted("b", "cat etc/ssl/certs/ca-certificates.crt; chroot . /sbin/ldconfig -p"),
    ).toMatch(/^v2\nstep\nown\n.*\/usr\/local\/lib\/libz.so.1/s);
    expect(await system.look("cat boot/vos-b/initrd.img-1")).toBe("v2\nunlocker");
  });

  test("keeps its locales, which are compiled again only when their list changes", async () => {
    await system.look("cmp {a,b}/usr/lib/locale/locale-archive");
    await system.booted("b", "echo fr_FR >> etc/locale.gen");
    await system.run("update-initramfs");
    expect(await system.look("head -2 a/usr/lib/locale/locale-archive")).toBe("de_DE\nfr_FR");
  });

  test("follows the image's kernel arguments beside its own, and boots unasked with a menu password", async () => {
    expect((await system.status()).kargs).toBe("quiet needed=1 mine=1");
    expect(await system.look("grep -c 'quiet needed=1 mine=1;' boot/vos-b/abroot.cfg")).toBe("2");
    expect(
      await system.look("grub-script-check boot/grub/abroot-users.cfg; cat boot/grub/abroot-users.cfg"),
    ).toBe(`${PASSWORD}\nexport superusers`);
    expect(
      await system.look(
        "grep -c -e '^menuentry.* --unrestricted' -e 'source.*abroot-users' boot/grub/grub.cfg",
      ),
    ).toBe("3");
  });

  test("shows a conflict until it is resolved: by a reset, by keeping it, or by an edit", async () => {
    await system.run("upgrade --from oci:image:v3");
    expect((await system.status()).conflicts).toEqual(["/etc/early", "/etc/late", "/etc/merged"]);
    const { stdout } = await system.run("etc diff early labelled systemd/system/data.mount ld.so.conf");
    expect(stdout).toBe(
      "modified  /etc/early  (conflict)\nmodified  /etc/labelled\nadded     /etc/systemd/system/data.mount\n",
    );

    await system.run("etc reset /etc/early systemd");
    await system.run("etc keep late");
    await system.booted("a", "echo v2 >> etc/merged");
    expect((await system.status()).conflicts).toEqual([]);
    expect(
      await system.booted(
        "a",
        "test ! -e etc/systemd; cat etc/{early,late} var/lib/abroot/etc-before-reset/early",
      ),
    ).toBe("v2\nmine\nmine");
    await system.run("kargs add x");
    expect((await system.status()).conflicts).toEqual([]);
  });

  test.for([
    ["reset early /etc/fstab", "describes this machine"],
    ["reset early ../usr", "not a path below /etc"],
    ["reset early nothing", "neither this system nor its image"],
    ["keep labelled", "no open conflict"],
  ])("refuses etc %s, and changes nothing", async ([words, message]) => {
    expect((await system.run(`etc ${words}`, { status: 2 })).stderr).toContain(message);
    expect(await system.booted("b", "cat etc/early")).toBe("mine");
  });

  test("warns where a rollback brings back an old password", async () => {
    await system.booted("b", "sed -i s/first/second/ etc/shadow");
    const { stderr } = await system.run("rollback");
    expect(stderr).toContain("brings back an old password for root");
    expect(stderr).not.toContain("$6$");
  });
});
