import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, expect } from "vitest";
import { inChroot, inspect, oci, on, useLocalMachine } from "./fixtures.ts";
import { ARCHITECTURE, directory, file, Layout, layerOf, sha256, symlink } from "./images.ts";
import { PROJECT, quote } from "./machine.ts";
import { SKOPEO_COPY, startRegistry } from "./registry.ts";

export const script = (name, body) => file(name, `#!/bin/sh\n${body}\n`, { mode: 0o755 });

/** The least that ab-setup takes. With an `installer` of its own, the image is spared a copy of Node. */
function baseLayer() {
  const busybox = execFileSync("sh", ["-c", "command -v busybox"], { encoding: "utf8" }).trim();
  const folders = "boot etc home tmp usr usr/bin usr/sbin var var/lib".split(" ");
  return layerOf([
    ...folders.map((name) => directory(name)),
    symlink("bin", "usr/bin"),
    symlink("sbin", "usr/sbin"),
    file("usr/bin/busybox", readFileSync(busybox), { mode: 0o755 }),
    ..."sh cat echo ls mkdir cp mv rm ln test true sleep touch grep chown"
      .split(" ")
      .map((applet) => symlink(`usr/bin/${applet}`, "busybox")),
    symlink("usr/sbin/init", "../bin/busybox"),
    script("usr/bin/installer", "true"),
    script("usr/sbin/update-initramfs", "cat /usr/release /etc/modules > /boot/initrd.img-1"),
    file("etc/modules", ""),
    file("etc/passwd", "root:x:0:0::/root:/bin/sh\n"),
    file("etc/group", "root:x:0:\n"),
  ]);
}

/** What a root's init script calls. Its blkid knows only the /var that `booted` provides. */
export const BOOT_TOOLS = [
  ..."mount umount tr sed stat chmod".split(" ").map((applet) => symlink(`usr/bin/${applet}`, "busybox")),
  script("usr/sbin/blkid", 'case "$*" in *TYPE*) echo ext4 ;; *) echo /dev/shared ;; esac'),
  script("usr/sbin/e2fsck", 'echo "$@" > /run/checked'),
];

/** A recipe for disk.img with /boot, two roots and /var, in that order. */
export function abRecipe(installation, { steps = [], setup = [], filesystem = "ext4", sizes = {} } = {}) {
  const { boot = 96, root = 256, shared = 256 } = sizes;
  const parts = [
    ["vos-boot", "/boot", "ext4", boot],
    ["vos-a", "/", filesystem, root],
    ["vos-b", "/", filesystem, root],
    ["vos-var", "/var", filesystem, shared],
  ];
  let end = 1;
  const partitions = parts.map(([label, , type, size]) => {
    end += size;
    return ["mkpart", label, type, end - size, end];
  });
  return {
    disks: { main: { image: "disk.img", size: end + 1 } },
    setup: on("@main", ["label", "gpt"], ...partitions),
    mountpoints: parts.map(([, target], index) => ({ partition: `@main:${index + 1}`, target })),
    installation,
    postInstallation: [...steps, inChroot("ab-setup", ...setup)],
  };
}

/** An A/B system on disk.img, the registry that it follows, and the ways to look at both. */
class AbSystem {
  images = {};

  constructor(machine) {
    this.machine = machine;
    this.layout = new Layout(join(machine.folder, "image"));
    this.base = baseLayer();
  }

  /** Builds an image whose /usr/release and kernel hold its name, and pushes it as os:NAME. */
  async build(name, entries = [], { created, annotations } = {}) {
    const own = [file("usr/release", `${name}\n`), file("boot/vmlinuz-1", `${name}\n`), ...entries];
    const tars = [await this.base, await layerOf(own)];
    const { layers } = this.layout.image(tars);
    const config = this.layout.blob("config.v1+json", {
      created,
      os: "linux",
      architecture: ARCHITECTURE,
      rootfs: { type: "layers", diff_ids: tars.map(sha256) },
    });
    const mediaType = "application/vnd.oci.image.manifest.v1+json";
    const descriptor = this.layout.blob("manifest.v1+json", {
      schemaVersion: 2,
      mediaType,
      config,
      layers,
      annotations,
    });
    this.layout.untag(name);
    this.layout.tag(name, descriptor);
    this.images[name] = { digest: descriptor.digest, config, layers };
    await this.publish(name, `os:${name}`);
  }

  publish(name, as = "os:main") {
    return this.machine.sh(
      `${SKOPEO_COPY} --preserve-digests oci:image:${name} docker://${this.registry.host}/${as}`,
    );
  }

  /** Makes NAME.squashfs of an image. */
  squash(name) {
    const blobs = this.images[name].layers.map((layer) => quote(this.layout.pathOf(layer)));
    return this.machine.sh(`
      mkdir tree-${name}; for blob in ${blobs.join(" ")}; do tar -xf "$blob" -C tree-${name}; done
      mksquashfs tree-${name} ${name}.squashfs -quiet -no-progress -comp zstd -Xcompression-level 1`);
  }

  /** Installs an image as os:main. */
  async install(name, { installation, ...options } = {}) {
    await this.publish(name);
    await this.machine.sh("rm -f disk.img");
    const source = { ...oci(`${this.registry.host}/os:main`), ...installation };
    return this.machine.install(abRecipe(source, options));
  }

  /** Keeps the disk beyond the test, for `restore`. */
  save(name = "installed") {
    return this.machine.sh(`cp --sparse=always disk.img ${name}.disk`);
  }

  restore(name = "installed") {
    return this.machine.sh(`rm -f disk.img; cp --sparse=always ${name}.disk disk.img`);
  }

  /** Runs a command on the disk, never on this machine. `before` precedes it on the command line. */
  exec(words, { before = "", as = "installer" } = {}) {
    const [command, ...rest] = words.split(" ");
    const program = as === "installer" ? this.machine.program : `${quote(process.execPath)} ./${as}`;
    return this.machine.exec(`${before} ${program} ${command} --disk disk.img ${rest.join(" ")}`);
  }

  /** Like `exec`, and checks the status, and that nothing stays mounted or attached. */
  async run(words, { status = 0, ...options } = {}) {
    const result = await this.exec(words, options);
    expect(result.status, `${words}:\n${result.stdout}${result.stderr}`).toBe(status);
    expect(result.stderr).not.toMatch(/^\s+at .*:\d+:\d+/m);
    expect(await this.leftovers()).toBe("");
    return { ...result, said: result.stdout + result.stderr };
  }

  leftovers() {
    return this.machine.sh(`
      grep ' /run/installer/' /proc/mounts || true
      grep -hs "^$PWD/" /sys/block/loop*/loop/backing_file || true`);
  }

  async status() {
    return JSON.parse((await this.run("status --json")).stdout);
  }

  /** Runs a script beside boot, a, b and var. `etc a` puts that root's overlay on a/etc, as a boot does. */
  look(commands, image) {
    const etc = `etc() {
      local upper=$PWD/var/lib/abroot/etc/vos-$1
      mkdir -p "$upper-work"
      mount -t overlay -o "lowerdir=$PWD/$1/etc,upperdir=$upper,workdir=$upper-work,index=off,metacopy=off" overlay "$1/etc"
    }`;
    return inspect(this.machine, { boot: 1, a: 2, b: 3, var: 4 }, `${etc}\n${commands}`, image);
  }

  /** Runs a script in the top folder of a root with `BOOT_TOOLS`, after its own init script has mounted the system. */
  booted(slot, commands) {
    return inspect(
      this.machine,
      { booted: { a: 2, b: 3 }[slot] },
      `cd booted; mount -o remount,ro .
      mount -t proc -o ro proc proc; mount -t tmpfs tmpfs run; mount -t tmpfs tmpfs dev
      cp -a /dev/null dev/; cp -a "$disk"p4 dev/shared
      chroot . /usr/lib/abroot/init mount
      ${commands}`,
    );
  }

  /** Sets keys in a root's abroot.json. */
  configure(slot, keys) {
    const path = `${slot}/etc/abroot/abroot.json`;
    return this.look(
      `etc ${slot}; amended=$(jq ${quote(`. + ${JSON.stringify(keys)}`)} ${path}); echo "$amended" > ${path}`,
    );
  }

  /** What GRUB would offer: the default slot, and each entry's release as its root, kernel and initramfs have it. */
  async menu(image) {
    const listing = await this.look(
      `
      grub-script-check boot/grub/grub.cfg
      sed -n 's/^set default=//p' boot/grub/grub.cfg
      for slot in $(sed -n 's/^menuentry.*--class abroot-\\(.\\).*/\\1/p' boot/grub/grub.cfg); do
        grub-script-check boot/vos-$slot/abroot.cfg
        test -s $slot/abimage.abr -a -x $slot/usr/lib/abroot/init -a -x $slot/usr/bin/busybox
        (etc $slot; grep -q "^UUID=$(findmnt -no SOURCE $slot | xargs blkid -p -s UUID -o value) / " $slot/etc/fstab)
        echo $slot $(head -qn1 $slot/usr/release boot/vos-$slot/{vmlinuz-1,initrd.img-1} | uniq)
      done`,
      image,
    );
    const [index, ...lines] = listing.split("\n");
    const entries = lines.map((line) => [line[0], line.slice(2)]);
    return { default: entries[index]?.[0], ...Object.fromEntries(entries) };
  }

  /** Notes the outcome of the present trial as GRUB ("tried") or the new root ("good") does. */
  note(outcome) {
    return this.look(`
      id=$(sed -n 's/^# state: .*"trial":"\\([^"]*\\)".*/\\1/p' boot/grub/grub.cfg); test -n "$id"
      grub-editenv boot/grub/abroot.env set abroot_boot=${outcome}-$id`);
  }

  /** A `before` whose editor runs a script on the file, which is $1. */
  async editor(body) {
    await this.machine.sh("cat > editor; chmod +x editor", `#!/bin/sh\n${body}\n`);
    return "VISUAL= EDITOR=$PWD/editor";
  }
}

/** A machine and a registry for one test file. */
export function useAbSystem() {
  const system = new AbSystem(useLocalMachine());
  beforeAll(async () => {
    system.registry = await startRegistry(system.machine.folder);
    await system.machine.sh(`ln -s ${quote(join(PROJECT, "dist/installer.js"))} abroot`);
  });
  afterAll(() => system.registry?.stop());
  return system;
}
