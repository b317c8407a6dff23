import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:net";
import { basename, join } from "node:path";
import { createInterface } from "node:readline";
import { afterAll, afterEach, beforeAll } from "vitest";
import { drive, Qemu } from "../../utils/qemu.js";
import { hostHasDeviceMapper } from "./capabilities.ts";
import { debian, useLocalMachine } from "./fixtures.ts";
import { LocalMachine, Machine, PROJECT, quote, releaseScript } from "./machine.ts";

export const OVMF = "/usr/share/OVMF";

/** Adds /dev/nvme0n1, with 4096-byte sectors. */
export const WITH_NVME = ["sda", "sdb", "nvme0n1"];

/** The test Debian with `mdadm`, `dracut` or `systemd-boot`, in a folder like that of `debian`. */
export function debianWith(variant) {
  return execFileSync(join(PROJECT, "utils/build-debian-variant.sh"), [variant], { encoding: "utf8" }).trim();
}

/** The arguments for UEFI firmware that keeps its variables in `folder`. */
export function uefi(folder) {
  return [
    ...["-drive", `if=pflash,format=raw,readonly=on,file=${OVMF}/OVMF_CODE_4M.fd`],
    ...["-drive", `if=pflash,format=raw,file=${join(folder, "firmware-variables")}`],
  ];
}

/**
 * The test Debian as a live system in QEMU, with udev, and without a network. Its target disks are
 * /dev/sda and /dev/sdb, unless `start` names others. What a test puts in `host.folder`/payload
 * before `start` appears in /opt.
 */
export class Guest extends Machine {
  program = "/opt/bin/node /opt/dist/installer.js";
  usesDeviceMapper = true;
  host = new LocalMachine();
  #qemu;
  #boot;
  #socket;
  #waiting = new Map();
  #nextId = 0;
  #used = [];

  /** `sizes` has those of the disks that differ from `size`. `hardware` gives QEMU's arguments for another firmware. */
  async start({
    firmware = "bios",
    size = "4G",
    sizes = {},
    disks = ["sda", "sdb"],
    variant,
    hardware = async () => (firmware === "efi" ? uefi(this.host.folder) : []),
  } = {}) {
    const system = variant ? debianWith(variant) : debian();
    await this.host.sh(`
      mkdir -p payload/{bin,lib}
      cp -r ${quote(PROJECT)}/dist ${quote(PROJECT)}/package.json ${quote(PROJECT)}/test/guest/{init.sh,agent.js} payload/
      cp ${quote(process.execPath)} /bin/busybox payload/bin/
      # Debian's own Node keeps most of itself in libraries and in /usr/share/nodejs.
      for library in $(ldd ${quote(process.execPath)} | awk '$3 ~ /^\\// { print $3 }'); do
        [ -e "${system}/root/usr/lib/x86_64-linux-gnu/$(basename "$library")" ] || cp "$library" payload/lib/
      done
      for script in $(grep -aohs '/usr/share/nodejs/[a-zA-Z0-9_./-]*\\.js' payload/lib/libnode* | sort -u); do
        install -D "$script" "payload/\${script#/usr/share/}"
      done
      mkfs.ext4 -q -d payload payload.raw 2G
      mkfs.ext4 -q -d ${system}/root live.raw 2G
      ${firmware === "efi" ? `cp ${OVMF}/OVMF_VARS_4M.fd firmware-variables` : ""}
      ${disks.map((name) => `truncate --size=${sizes[name] ?? size} ${name}.raw`).join("\n")}`);

    this.#boot = async () => this.#bootLiveSystem(await hardware(), disks);
    await this.#boot();
  }

  /** Cuts the power, and starts again with what reached the disks. */
  async cutPower() {
    await this.#qemu.stop("SIGKILL");
    await this.#boot();
  }

  /** Starts again with blank disks, whatever was left open on them. */
  async restartBlank() {
    await this.#qemu.stop("SIGKILL");
    for (const disk of this.#used.splice(0)) {
      const file = `${basename(disk)}.raw`;
      await this.host.sh(`fallocate --punch-hole --length $(stat --format=%s ${file}) ${file}`);
    }
    await this.#boot();
  }

  async #bootLiveSystem(hardware, disks) {
    const { folder } = this.host;
    const system = debian();
    const server = createServer().listen(join(folder, "agent.sock"));
    const init = "mount /dev/vdb /opt && exec bash /opt/init.sh";
    this.#qemu = new Qemu([
      ...hardware,
      ...["-kernel", `${system}/vmlinuz`, "-initrd", `${system}/initrd.img`],
      ...[
        "-append",
        // On a busy host the kernel's check of its timer fails, and it panics.
        `root=/dev/vda rw console=ttyS0 quiet fsck.mode=skip mitigations=off no_timer_check panic=-1 init=/bin/sh -- -c "${init}"`,
      ],
      // As on a live medium, nothing written here outlasts the boot.
      ...drive("live", join(folder, "live.raw"), "virtio", { snapshot: true }),
      ...drive("payload", join(folder, "payload.raw"), "virtio"),
      ...disks.flatMap((name) =>
        name.startsWith("nvme")
          ? drive(name, join(folder, `${name}.raw`), "nvme", { sectorSize: 4096 })
          : drive(name, join(folder, `${name}.raw`), name.startsWith("mmc") ? "sd" : "scsi"),
      ),
      ...["-chardev", `socket,id=agent,path=${join(folder, "agent.sock")}`],
      ...["-device", "virtio-serial-pci", "-device", "virtserialport,chardev=agent,name=agent"],
    ]);
    const [[socket]] = await Promise.all([once(server, "connection"), this.#qemu.expect(/agent is ready/)]);
    server.close();
    this.#socket = socket;
    const lines = createInterface({ input: socket });
    lines.on("line", (line) => {
      const { id, ...result } = JSON.parse(line);
      this.#waiting.get(id)(result);
      this.#waiting.delete(id);
    });
    // "close" follows every error, which readline repeats.
    socket.on("error", () => {});
    lines.on("error", () => {});
    socket.on("close", () => {
      for (const answer of this.#waiting.values()) {
        answer({ status: -1, stdout: "", stderr: this.#lastWords });
      }
      this.#waiting.clear();
    });
  }

  get #lastWords() {
    return `the guest stopped:\n${this.#qemu.screen.slice(-3000)}`;
  }

  /** A script that the guest's end cuts short has the status -1. */
  async exec(script, input = "") {
    if (!this.#socket.writable) {
      throw new Error(this.#lastWords);
    }
    const id = this.#nextId++;
    this.#socket.write(`${JSON.stringify({ id, script, input })}\n`);
    return new Promise((resolve) => this.#waiting.set(id, resolve));
  }

  /** A blank disk, of the size given to `start`. */
  async disk(_size, sectorSize = 512) {
    const disk = (sectorSize === 512 ? ["/dev/sda", "/dev/sdb"] : ["/dev/nvme0n1"]).find(
      (name) => !this.#used.includes(name),
    );
    this.#used.push(disk);
    return disk;
  }

  /** If the disks cannot be freed, that is an error of this test alone: the next gets a new boot. */
  async reset() {
    try {
      await this.#blankDisks(this.#used);
      this.#used = [];
    } catch (error) {
      await this.restartBlank();
      throw error;
    }
  }

  async #blankDisks(disks) {
    for (const disk of disks) {
      await this.sh(releaseScript(disk));
    }
    if (disks.length > 0) {
      await this.sh("if [ -e /proc/mdstat ]; then udevadm settle; mdadm --stop --scan; fi");
    }
    for (const disk of disks) {
      await this.sh(
        `blkdiscard --force ${disk} 2>/dev/null; udevadm settle; blockdev --rereadpt ${disk}; udevadm settle`,
      );
    }
  }

  async powerOff() {
    await this.#qemu?.stop();
  }

  async close() {
    await this.powerOff();
    await this.host.close();
  }
}

/** One guest for a test file; each test starts with blank disks. */
export function useGuest(options) {
  const guest = new Guest();
  beforeAll(() => guest.start(options));
  afterEach(() => guest.reset());
  afterAll(() => guest.close());
  return guest;
}

/** A machine with device-mapper and FAT: this one if it has them, else a guest. */
export function useDeviceMapper() {
  return hostHasDeviceMapper()
    ? Object.assign(useLocalMachine(), { usesDeviceMapper: true })
    : useGuest({ disks: WITH_NVME });
}
