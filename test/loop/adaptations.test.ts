import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { ADAPTATIONS } from "../../src/distro/adaptations/registry.ts";
import { abRecipe, script, useAbSystem } from "../support/ab.ts";
import { canRun } from "../support/capabilities.ts";
import {
  inChroot,
  inspect,
  makeTinyRoot,
  recipeFor,
  squashfs,
  useLocalMachine,
} from "../support/fixtures.ts";
import { directory, file } from "../support/images.ts";
import { PROJECT } from "../support/machine.ts";

/** Shell functions for building a root in the working directory. `borrow` copies this machine's programs into it. */
const HELPERS = `
  put() { mkdir -p "$(dirname "$1")"; printf '%s\\n' "\${@:2}" > "$1"; }
  tool() { put "$1" '#!/bin/sh' "$2"; chmod +x "$1"; }
  borrow() {
    for name; do
      path=$(command -v "$name")
      install -D "$path" "usr/bin/$name"
      for library in $(ldd "$path" | grep -o '/[^ ]*'); do install -D "$library" ".$library"; done
    done
  }`;

const USED_IMAGE = `${HELPERS}
  borrow ssh-keygen
  put etc/passwd root:x:0:0::/root:/bin/sh user:x:1000:1000::/home/user:/bin/sh live:x:1001:1001::/home/live:/bin/sh
  put etc/shadow root::1:::::: user:8Ab05sVQ4LLps:1:::::: 'live:$6$own$hash:1::::::'
  put etc/group root:x:0: sudo:x:27:user,live user:x:1000:
  tool bin/live-config true
  put home/user/.profile ''
  put root/.ssh/authorized_keys 'ssh-ed25519 AAAA builder'
  put etc/sudoers.d/live 'user ALL=(ALL) NOPASSWD: ALL'
  put etc/lightdm/lightdm.conf '[Seat:*]' autologin-user=user
  put etc/systemd/system/getty@tty1.service.d/live.conf ExecStart= "ExecStart=-/sbin/agetty -o '-p -f -- u' --autologin user %I"

  mkdir etc/ssh; ssh-keygen -q -t ed25519 -N '' -f etc/ssh/ssh_host_ed25519_key
  put etc/machine-id 0123456789abcdef0123456789abcdef
  install -D etc/machine-id var/lib/dbus/machine-id
  put etc/ssl/private/ssl-cert-snakeoil.key builder
  tool usr/sbin/make-ssl-cert 'test -e /etc/ssl/private/ssl-cert-snakeoil.key || cat /proc/sys/kernel/random/uuid > /etc/ssl/private/ssl-cert-snakeoil.key'
  put etc/nvme/hostnqn nqn.2014-08.org.nvmexpress:uuid:1
  for name in systemd/random-seed systemd/credential.secret dhcp/dhclient.eth0.leases dhcp/dhcpd.leases; do put var/lib/$name x; done
  put etc/udev/rules.d/70-persistent-net.rules 'SUBSYSTEM=="net", ATTR{address}=="52:54:00:00:00:01", NAME="eth0"'
  put etc/lvm/devices/system.devices IDNAME=/dev/sdz
  put etc/initramfs-tools/conf.d/resume RESUME=UUID=1234
  put usr/share/initramfs-tools/conf.d/narrow MODULES=dep
  put etc/dracut.conf.d/narrow.conf 'hostonly="yes"'
  put etc/default/grub 'GRUB_CMDLINE_LINUX="quiet resume=UUID=1234 resume_offset=5 splash"'

  put usr/lib/modules/6.1/vmlinuz kernel
  tool usr/sbin/update-initramfs.orig 'cat /etc/initramfs-tools/conf.d/* /usr/share/initramfs-tools/conf.d/* > /boot/initrd.img-6.1'
  tool usr/sbin/update-initramfs 'exit 0'
  tool usr/sbin/initctl 'exit 0'
  tool usr/sbin/grub-probe 'exec grub-probe.distrib "$@"'; tool usr/sbin/grub-probe.distrib true
  put var/lib/dpkg/diversions /usr/sbin/update-initramfs{,.orig} live-tools /usr/sbin/initctl{,.distrib} : /usr/sbin/grub-probe{,.distrib} :
  tool usr/sbin/policy-rc.d 'exit 101'
  touch .dockerenv etc/hostname etc/hosts
  put etc/resolv.conf 'nameserver 127.0.0.11'
  put etc/dpkg/dpkg.cfg.d/docker-apt-speedup force-unsafe-io
  for unit in systemd-udevd.service getty.target cups.service; do ln -s /dev/null etc/systemd/system/$unit; done
  put etc/fstab 'LABEL=old / ext4 defaults 0 1' 'tmpfs /tmp tmpfs size=1G 0 0' 'UUID=1 /data ext4 defaults 0 2' \\
    '/data/www /srv none bind 0 0' '/swap.img none swap sw 0 0' '//nas/x /nas cifs password=hush 0 0'
  put etc/crypttab 'old UUID=2 none luks'
  chmod 700 .; chown 1000 .`;

/** As a snapshot of a machine, archiso and a container leave it. */
const CLONED_IMAGE = `${HELPERS}
  put etc/os-release ID=clone; rmdir tmp
  put boot/vmlinuz-1 kernel; tool usr/sbin/update-initramfs 'touch /var/tmp/work /boot/initramfs-1.img'
  put etc/default/grub GRUB_DISABLE_LINUX_UUID=true GRUB_DEVICE=/dev/sda2 \\
    'GRUB_CMDLINE_LINUX="root=LABEL=ROOT rd.lvm.lv=old/root nfsroot=x rootflags=noatime rd.luks.uuid=$id"'
  put etc/kernel/cmdline 'root=UUID=1234 ro rootflags=subvol=old'
  put boot/loader/entries/ffff-1.conf 'linux /boot/vmlinuz-1' 'initrd /initramfs-1.img $tuned' 'options root=UUID=1234 ro'
  put etc/mkinitcpio.conf.d/archiso.conf 'HOOKS=(base udev memdisk archiso archiso_loop_mnt block filesystems)'
  put etc/systemd/journald.conf.d/volatile-storage.conf Storage=volatile
  put etc/initramfs-tools/conf.d/casper.conf 'export BOOT=casper'
  put etc/rc.conf 'rc_sys="docker"' rc_tty_number=12
  put etc/netplan/50-cloud-init.yaml 'match:' '  macaddress: "52:54:00:12:34:56"'
  put etc/systemd/network/any.network '# MACAddress=52:54:00:12:34:56'
  put var/lib/tailscale/tailscaled.state '{"_machinekey": "secret"}'
  put etc/nvme/hostid 1234`;

/** With what a careless build leaves in its package tools, logins and folders. */
const UNTIDY_IMAGE = `${HELPERS}
  borrow useradd
  put etc/os-release ID=untidy; put boot/vmlinuz-1 kernel; put boot/initrd.img-1 ready
  put etc/passwd root:x:0:0::/root:/bin/sh live::1000:1000::/home/live:/bin/sh; put etc/group root:x:0:
  rmdir home tmp; mkdir var/tmp; ln -s var/home home; ln -s var/roothome root
  mkdir var/lib/pacman; touch etc/passwd.lock var/lib/pacman/db.lck
  tool usr/bin/sudo true
  put etc/greetd/config.toml '[initial_session]' 'user = "live"' '[default_session]' 'user = "greeter"'
  put etc/lxdm/lxdm.conf '[base]' autologin=live
  put etc/NetworkManager/system-connections/home psk=hush
  put etc/NetworkManager/system-connections/asks psk-flags=1
  put etc/apt/apt.conf.d/proxy 'Acquire::http::Proxy "http://me:hush@127.0.0.1:3142";'
  put etc/apt/apt.conf.d/unused '// Acquire::http::Proxy "http://localhost:3142";'
  put etc/apt/sources.list 'deb cdrom:[OS 1 _One_]/ one main' 'deb [trusted=yes] file:/run/live/medium one main' \\
    'deb http://first.example/ one main'
  put etc/apt/sources.list.d/os.sources 'Types: deb' URIs: ' file:///cdrom' 'Suites: ./' '' \\
    'Types: deb' 'URIs: http://second.example/' 'Suites: ./'
  put var/cache/debconf/config.dat 'Name: grub-pc/install_devices' 'Value: /dev/sdy, /dev/sdz' 'Owners: grub-pc' 'Flags: seen' '' \\
    'Name: other/disk' 'Value: /dev/sdz' 'Owners: other' ''`;

const SELINUX = `${HELPERS}
  put etc/selinux/config SELINUX=enforcing SELINUXTYPE=own
  put etc/selinux/own/contexts/files/file_contexts '/.* u:r:default_t:s0' '/etc(/.*)? u:r:etc_t:s0' '/var(/.*)? u:r:var_t:s0'`;
const labelsOf = (paths) =>
  `for path in ${paths}; do getfattr --only-values -n security.selinux $path | tr -d '\\0' | cut -d: -f3; done`;

describe.runIf(canRun("loop"))("adapting an image at install", () => {
  const machine = useLocalMachine();
  const TWO_ROOTS = [
    ["/", "ext4", 48],
    ["/", "ext4", 48],
    ["/var", "ext4", 16],
  ];
  const ONE_ROOT = TWO_ROOTS.slice(0, 1);
  const used = (more = {}, steps = []) =>
    recipeFor(TWO_ROOTS, { ...squashfs("used.squashfs"), ...more }, steps);
  const plan = async (recipe) => JSON.parse((await machine.run(recipe, { flags: "plan --json" })).stdout);
  const look = (commands) => inspect(machine, { a: 1, b: 2, var: 3 }, commands);

  beforeAll(async () => {
    await makeTinyRoot(machine, USED_IMAGE, "used");
    await machine.sh("tar -C used -cf used.tar .");
  });

  test("the plan lists them, alike for a squashfs and an archive, and warns of what stays", async () => {
    const { adaptations, warnings } = await plan(used());
    const others = [
      "machine-keys",
      "network-cards",
      "root-arguments",
      "live-settings",
      "system-folders",
      "storage-names",
      "open-accounts",
      "ready-initramfs",
      "selinux-labels",
    ];
    expect(adaptations.map(({ name }) => name)).toEqual(
      ADAPTATIONS.map(({ name }) => name).filter((name) => !others.includes(name)),
    );
    expect(warnings).toEqual([
      expect.stringContaining("/etc/nvme/hostnqn"),
      expect.stringMatching(/well-known one, for root; set one/),
      expect.stringContaining("/root/.ssh/authorized_keys"),
      expect.stringContaining("fstab says of /data, /srv and /swap.img is dropped"),
      expect.stringContaining("crypttab says of old is dropped"),
    ]);
    expect((await plan(used({ method: "tar", source: "used.tar" }))).adaptations).toEqual(adaptations);

    const { stdout } = await machine.run(used(), { flags: "plan" });
    expect(stdout).toMatch(/markers +remove \/.dockerenv/);
    expect(stdout).not.toContain("hush");
  });

  test("both roots become one machine, with nothing of the builder's", async () => {
    await machine.install(used());
    const gone =
      `.dockerenv home/user usr/sbin/{policy-rc.d,initctl} etc/{dpkg/dpkg.cfg.d,udev/rules.d,lvm/devices}/*
      etc/systemd/system/{getty.target,systemd-udevd.service}`.replace("\n", "");
    const shown = await look(`
      diff -r --no-dereference -x fstab a/etc b/etc
      for name in machine-id ssh/ssh_host_ed25519_key ssl/private/ssl-cert-snakeoil.key; do
        test -s b/etc/$name; if cmp -s b/etc/$name used/etc/$name; then echo "the builder's $name"; fi
      done
      test "$(ssh-keygen -y -f b/etc/ssh/ssh_host_ed25519_key)" = "$(cat b/etc/ssh/ssh_host_ed25519_key.pub)"
      find var/lib -type f | sort; readlink var/lib/dbus/machine-id
      cd b; ls -d ${gone} 2>/dev/null || true
      test -L etc/systemd/system/cups.service -a ! -L usr/sbin/grub-probe
      stat -c '%a %u' . ../a
      cat boot/{vmlinuz,initrd.img}-6.1 etc/{dracut.conf.d/*,default/grub,hostname,resolv.conf,group,sudoers.d/*,lightdm/*}
      tail -1 etc/systemd/system/getty@*/*; head -1 etc/hosts; cut -d: -f1 etc/passwd etc/shadow | xargs
      findmnt --tab-file etc/fstab -lno TARGET | xargs; grep -c . etc/crypttab`);
    expect(shown.split("\n")).toEqual([
      "var/lib/dhcp/dhcpd.leases",
      "var/lib/dpkg/diversions",
      "/etc/machine-id",
      "755 0",
      "755 0",
      "kernel",
      "RESUME=none",
      "MODULES=most",
      'hostonly="no"',
      'GRUB_CMDLINE_LINUX="quiet splash"',
      "localhost",
      "root:x:0:",
      "sudo:x:27:live",
      "[Seat:*]",
      "ExecStart=-/sbin/agetty -o '-p -- u' %I",
      "127.0.0.1\tlocalhost",
      "root live root live",
      "/ /var /tmp /nas",
      "1",
    ]);
  });

  test("a clone boots from this machine's root, and what it shares with the original is named", async () => {
    await makeTinyRoot(machine, CLONED_IMAGE, "clone");
    await machine.sh("tar -C clone -cf clone.tar .");
    const source = { method: "tar", source: "clone.tar" };
    const { stderr } = await machine.install(recipeFor([...ONE_ROOT, ["/boot", "ext4", 16]], source));
    expect(stderr).toContain("address in /etc/netplan/50-cloud-init.yaml, so");
    expect(stderr).toContain("shares the keys in /var/lib/tailscale/tailscaled.state");
    expect(stderr).toContain("/etc/nvme/hostid");
    const shown = await inspect(
      machine,
      { a: 1, boot: 2 },
      `cat a/etc/{default/grub,kernel/cmdline,mkinitcpio.conf.d/*,initramfs-tools/conf.d/*,rc.conf} boot/loader/entries/* |
        sed "s/$(blkid -p -o value -s UUID \${disk}p1)/OWN/"
      ls a/etc/systemd/journald.conf.d; stat -c %a a/{tmp,var/tmp}`,
    );
    expect(shown.split("\n")).toEqual([
      'GRUB_CMDLINE_LINUX=" nfsroot=x rootflags=noatime rd.luks.uuid=$id"',
      "root=UUID=OWN ro",
      "HOOKS=(base udev block filesystems)",
      "export BOOT=local",
      "rc_tty_number=12",
      "linux /vmlinuz-1",
      "initrd /initramfs-1.img $tuned",
      "options root=UUID=OWN ro",
      "1777",
      "1777",
    ]);

    const inSubvolume = recipeFor([["/", "btrfs"]], source);
    inSubvolume.mountpoints[0].subvolume = "@";
    await machine.reset();
    await machine.install(inSubvolume);
    expect(await inspect(machine, { top: 1 }, "cat top/@/boot/loader/entries/*")).toMatch(
      /^linux \/@\/boot\/vmlinuz-1\ninitrd \/@\/boot\/initramfs-1.img .*\noptions root=UUID=\S+ rootflags=subvol=@ ro$/,
    );
  });

  test("an untidy build gets working package tools, logins and folders", async () => {
    await makeTinyRoot(machine, UNTIDY_IMAGE, "untidy");
    await machine.sh("tar -C untidy -cf untidy.tar .");
    const untidy = (...steps) =>
      recipeFor([...ONE_ROOT, ["/tmp", "ext4", 16]], { method: "tar", source: "untidy.tar" }, steps);
    const { stderr } = await machine.install(untidy(inChroot("adduser", "ann", "Ann", [])));
    expect(stderr).toContain("lost its setuid bits");
    expect(stderr).toContain("a network, in /etc/NetworkManager/system-connections/home;");
    expect(stderr).toContain("its builder's, by /etc/apt/apt.conf.d/proxy;");
    expect(stderr).toContain("grub-pc/install_devices are forgotten");
    expect(stderr).not.toContain("hush");
    const shown = await inspect(
      machine,
      { a: 1, tmp: 2 },
      `stat -c %a tmp a/var/{tmp,roothome}; ls a/var/home; ls a/var/lib/pacman; cat a/etc/{greetd,lxdm}/*
      apt-get -o Dir="$PWD/a" indextargets --no-release-info --format '$(SITE)' | sort -u
      grep -c /dev/ a/var/cache/debconf/config.dat; grep -c Flags a/var/cache/debconf/config.dat || true`,
    );
    expect(shown.split("\n")).toEqual([
      "1777",
      "1777",
      "700",
      "ann",
      "[default_session]",
      'user = "greeter"',
      "[base]",
      "http://first.example",
      "http://second.example",
      "1",
      "0",
    ]);

    const { warnings } = await plan(untidy(inChroot("shell", "apt-get install -y more")));
    expect(warnings).toContainEqual(expect.stringContaining("apt will fail without the live medium"));
  });

  test("adapt turns off all, or those that it names", async () => {
    await machine.install(used({ adapt: false }));
    await look("diff -r --no-dereference -x '*tab' -x lost+found -x var used b");

    const names = (await plan(used({ adapt: ["markers"] }))).adaptations.map(({ name }) => name);
    expect(names).toContain("seeds");
    expect(names).not.toContain("markers");
    expect((await machine.expectExit(3, used({ adapt: ["ssh-hostkeys"] }))).stderr).toContain(
      'did you mean "ssh-host-keys"?',
    );
  });

  test("a recipe that sees to the same things gets its own result", async () => {
    const commands = [
      "rm /.dockerenv /usr/sbin/policy-rc.d",
      "ssh-keygen -A",
      "echo 'tmpfs /tmp tmpfs size=2G 0 0' >> /etc/fstab",
    ];
    await machine.install(used({}, [inChroot("shell", ...commands), inChroot("hostname", "box")]));
    expect(await look("cat a/etc/hostname; grep /tmp a/etc/fstab")).toBe("box\ntmpfs /tmp tmpfs size=2G 0 0");
  });

  test("what was on a kept filesystem is not taken for the builder's", async () => {
    const recipe = recipeFor(
      [...ONE_ROOT, ["/home", "ext4", 16], ["/var", "ext4", 16]],
      squashfs("used.squashfs"),
    );
    const mounts = { home: 2, var: 3 };
    await machine.install({ ...recipe, installation: undefined, mountpoints: [] });
    await inspect(
      machine,
      mounts,
      `${HELPERS}; put home/user/thesis mine; put var/lib/NetworkManager/secret_key mine`,
    );
    const setup = [{ disk: "@main", operation: "format", params: [1, "ext4"] }];
    expect((await machine.install({ ...recipe, setup })).stderr).toContain("did not remove /home/user");
    expect(
      await inspect(machine, mounts, "cat home/user/thesis var/lib/NetworkManager/*; ls var/lib/systemd"),
    ).toBe("mine\nmine");
  });

  test("an initramfs with no generator is kept, and refused for a root that it cannot open", async () => {
    await makeTinyRoot(
      machine,
      `${HELPERS}; put usr/lib/modules/1/vmlinuz kernel; put usr/lib/modules/1/initramfs.img ready`,
      "ready",
    );
    const recipe = recipeFor(ONE_ROOT, squashfs("ready.squashfs"));
    await machine.install(recipe);
    expect(await inspect(machine, { a: 1 }, "cat a/boot/initramfs-1.img")).toBe("ready");

    recipe.setup.push({ disk: "@main", operation: "luks-format", params: [1, "ext4", "secret"] });
    expect((await plan(recipe)).problems.map(({ message }) => message)).toContainEqual(
      expect.stringContaining("/boot/initramfs-1.img was not made for a root on LVM, LUKS or RAID"),
    );
  });

  test("without setfiles, the first boot labels the files, which a read-only root cannot", async () => {
    await makeTinyRoot(machine, SELINUX, "unlabelled");
    await machine.install(recipeFor(ONE_ROOT, squashfs("unlabelled.squashfs")));
    await inspect(machine, { a: 1 }, "test -f a/.autorelabel");
    expect(
      (await plan(abRecipe(squashfs("unlabelled.squashfs")))).problems.map(({ hint }) => hint),
    ).toContainEqual(expect.stringContaining("policycoreutils"));
  });
});

describe.runIf(canRun("loop"))("adapting the images of an A/B system", () => {
  const system = useAbSystem();
  const { machine } = system;
  const builtBy = (builder, fstab) => [
    directory("etc/ssh"),
    file("etc/ssh/ssh_host_ed25519_key", `${builder}\n`, { mode: 0o600 }),
    script(
      "usr/bin/ssh-keygen",
      "cd /etc/ssh; test -e ssh_host_ed25519_key || cat /proc/sys/kernel/random/uuid > ssh_host_ed25519_key",
    ),
    file("etc/machine-id", `${builder.repeat(32)}\n`),
    file("etc/fstab", fstab),
    file(".dockerenv", ""),
    directory("etc/kernel"),
    file("etc/kernel/cmdline", `root=UUID=${builder} quiet\n`),
    script("usr/sbin/policy-rc.d", "exit 101"),
  ];
  const identityOf = (root) => system.look(`etc ${root}; cat ${root}/etc/{machine-id,ssh/*}`);

  beforeAll(async () => {
    await system.build("v1", builtBy("1", "tmpfs /old tmpfs defaults 0 0\n"));
    await system.build("v2", builtBy("2", "nas:/x /home/shared nfs defaults 0 0\n"));
  });

  test("the machine keeps its identity through upgrades, which leave out the same adaptations", async () => {
    await system.install("v1", { installation: { adapt: ["blocked-services"] } });
    const identity = await identityOf("a");
    expect(identity).toMatch(/^(?!1{32})[0-9a-f]{32}\n[0-9a-f-]{36}$/);
    expect(await identityOf("b")).toBe(identity);
    await system.look("test -d a/old");

    const { stderr } = await system.run("upgrade --from oci:image:v2");
    expect(stderr).not.toContain("changed both here and in the image");
    expect(await identityOf("b")).toBe(identity);
    await system.look('test ! -e b/.dockerenv -a -e b/usr/sbin/policy-rc.d -a -z "$(ls b/etc/ssh)"');
    expect(await system.look("etc b; findmnt --tab-file b/etc/fstab -lno TARGET | xargs")).toBe(
      "/ /boot /var /home/shared",
    );

    await system.note("good");
    await system.run("upgrade --force --from oci:image:v1");
    expect(await identityOf("a")).toBe(identity);
    await system.look("test -L a/home");
  });

  test("a system that runs with its first image's keys keeps those", async () => {
    await system.install("v1", { installation: { adapt: false } });
    await system.look("etc a; rm a/etc/abroot/adapt.json");
    await system.run("upgrade --from oci:image:v2");
    expect(await system.look("etc b; cat b/etc/ssh/*")).toBe("1");
  });

  test("SELinux labels, and a kernel and initramfs beside the modules, at install and upgrade", async () => {
    await system.squash("v1");
    await machine.sh(`cd tree-v1; ${SELINUX}; borrow setfiles; touch .autorelabel
      rm boot/* usr/sbin/update-initramfs; put usr/lib/modules/1/vmlinuz v1; put usr/lib/modules/1/initramfs.img ready
      tar -cf ../labelled.tar .`);
    await machine.install(
      abRecipe({ method: "tar", source: "labelled.tar" }, { steps: [inChroot("hostname", "box")] }),
    );
    const check = async (root) => {
      const labels = labelsOf(`${root}/{usr/bin/busybox,proc,etc/hostname,etc/modules,var} var/lib`);
      const shown = await system.look(
        `etc ${root}; test ! -e ${root}/.autorelabel; ${labels}; cat boot/vos-${root}/{vmlinuz,init}*`,
      );
      expect(shown.split("\n")).toEqual([
        "default_t",
        "default_t",
        "etc_t",
        "etc_t",
        "var_t",
        "var_t",
        "v1",
        "ready",
      ]);
    };
    await check("a");
    await check("b");
    await system.run("upgrade --force --from labelled.tar");
    await check("b");
  });
});

test("the manual has a row for each adaptation", () => {
  const manual = readFileSync(join(PROJECT, "docs/adaptations.md"), "utf8");
  const names = [...manual.matchAll(/^\| `([a-z-]+)` \|/gm)].map(([, name]) => name);
  expect(names.sort()).toEqual(ADAPTATIONS.map(({ name }) => name).sort());
});
