import { beforeAll, describe, expect, test } from "vitest";
import { abRecipe, useAbSystem } from "../support/ab.ts";
import { canRun } from "../support/capabilities.ts";
import { debian, squashfs } from "../support/fixtures.ts";
import { quote } from "../support/machine.ts";

/** apt needs none of these, and each transaction would copy them. */
const LEFT_OUT = [
  "boot/*",
  "etc/apt/sources.list*/*",
  "usr/sbin/{update-initramfs,init}",
  "usr/lib/{modules,grub,shim,systemd,udev,*/gconv}",
  "usr/share/{i18n,zoneinfo,console*,X11,grub}",
].join(" ");

describe.runIf(canRun("loop"))("layered packages", () => {
  const system = useAbSystem();
  const { machine } = system;

  beforeAll(async () => {
    await machine.sh(`
      deb() {
        mkdir -p repo $1/{DEBIAN,etc}
        printf '%s\\n' "Package: $1" 'Version: 1' 'Architecture: all' 'Maintainer: Test <test@localhost>' 'Description: Test' > $1/DEBIAN/control
        printf '#!/bin/sh\\n%s\\n' "$2" > $1/DEBIAN/postinst; chmod -R 755 $1
        echo packaged > $1/etc/$1.conf
        dpkg-deb --build $1 repo/$1.deb
        { dpkg-deb --field repo/$1.deb; echo "Filename: ./$1.deb"; stat --format='Size: %s' repo/$1.deb
          echo "SHA256: $(sha256sum < repo/$1.deb | cut -c1-64)"; echo; } >> repo/Packages
      }
      deb greeter 'useradd --system greeter'; deb broken 'exit 1'
      here=$PWD; cd ${quote(debian())}/root
      mksquashfs . "$here/debian.squashfs" -quiet -no-progress -noI -noD -noF -no-duplicates \\
        -p 'boot/vmlinuz-1 f 644 0 0 echo kernel' -p 'usr/sbin/init f 755 0 0 echo init' \\
        -p 'usr/sbin/update-initramfs f 755 0 0 echo "touch /boot/initrd.img-1"' -e ${LEFT_OUT}`);
    const sizes = { root: 768, shared: 2048 };
    await machine.install(abRecipe({ ...squashfs("debian.squashfs"), roots: "a" }, { sizes }));
  });

  test("one that fails is named, and a good one is installed, also after an upgrade", async () => {
    await system.look(`
      cp -r repo var/; etc a
      echo 'deb [trusted=yes] file:/var/repo ./' > a/etc/apt/sources.list.d/local.list`);
    expect((await system.run("pkg add greeter broken")).stdout).toContain("+greeter +broken");
    expect((await system.run("pkg apply", { status: 1 })).stderr).toContain("add the package broken:");
    await system.run("pkg remove broken isal");
    await system.run("pkg add imaginary");
    expect((await system.run("pkg apply", { status: 1 })).stderr).toContain("add the package imaginary:");
    expect(await system.status()).toMatchObject({
      default: "vos-a",
      roots: { "vos-b": null },
      pkgsUnstg: ["greeter", "imaginary", "isal"],
    });

    const layered = (slot) =>
      system.look(`
        etc ${slot}
        dpkg-query --admindir=${slot}/var/lib/dpkg --show --showformat='\${Package} \${db:Status-Status}\\n' | grep -E '^(greeter|broken|isal) '
        cat ${slot}/etc/greeter.conf; grep -o ^greeter: ${slot}/etc/passwd; ls ${slot}/etc/apt/sources.list.d`);
    await system.run("pkg remove imaginary");
    await system.run("pkg apply");
    expect(await layered("b")).toBe("greeter installed\npackaged\ngreeter:\nlocal.list");
    expect((await system.run("pkg list")).stdout).toBe("Added: greeter\nRemoved: isal\nPending: none\n");

    await system.look("etc b; echo mine > b/etc/greeter.conf");
    await system.note("good");
    await system.run("pkg add broken");
    await system.run("upgrade --force --from debian.squashfs", { status: 1 });
    expect(await system.status()).toMatchObject({ default: "vos-b", roots: { "vos-a": expect.anything() } });
    expect(await system.look("ls a/abimage.abr; ls var/lib/abroot")).not.toContain("staging");
    await system.run("pkg remove broken");

    // Without room in /var, they are layered in the root itself.
    await system.look("fallocate -l $(( $(df --output=avail -B1 var | tail -1) - 2 ** 28 )) var/filler");
    await system.run("upgrade --force --from debian.squashfs");
    expect(await layered("a")).toBe("greeter installed\nmine\ngreeter:\nlocal.list");
    expect(await system.status()).toMatchObject({ default: "vos-a", pkgsUnstg: null, conflicts: [] });
    // The image has no Node, so this is the copy.
    expect(await system.look("mount -t proc proc a/proc; chroot a abroot -v")).toMatch(/\d+\.\d+/);
  });
});
