// A QEMU machine cut off from the network, driven over its serial console. The demo and the tests share it.
// $QEMU_CONSOLE_LOG names a file in which to watch that console.
import { spawn } from "node:child_process";
import { accessSync, appendFileSync, constants, readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { stripVTControlCharacters } from "node:util";

/** PVM offers /dev/kvm on a processor without VMX or SVM, and an ordinary guest hangs there. */
function hasKvm() {
  try {
    accessSync("/dev/kvm", constants.R_OK | constants.W_OK);
    return /^flags\s*:.* (vmx|svm)( |$)/m.test(readFileSync("/proc/cpuinfo", "utf8"));
  } catch {
    return false;
  }
}

/** The arguments for an image file on a `virtio`, `scsi`, `nvme`, `sd` or `usb` bus, or as a `disc`. */
export function drive(id, file, bus, { sectorSize = 512, snapshot = false, format = "raw", bootIndex } = {}) {
  const device = {
    virtio: ["-device", `virtio-blk-pci,drive=${id}`],
    scsi: ["-device", `virtio-scsi-pci,id=${id}-bus`, "-device", `scsi-hd,bus=${id}-bus.0,drive=${id}`],
    // Emulating a machine that can have only one processor, QEMU 7.2 leaves out the guest's memory barriers. The NVMe
    // controller then misses commands, and stalls. Room for a second processor keeps the barriers.
    nvme: ["-smp", "1,maxcpus=2", "-device", `nvme,serial=${id},drive=${id}`],
    sd: ["-device", "sdhci-pci", "-device", `sd-card,drive=${id}`],
    usb: ["-device", "qemu-xhci", "-device", `usb-storage,drive=${id}`],
    disc: ["-device", `ide-cd,drive=${id}`],
  }[bus];
  // Once any drive has a place in the boot order, OVMF hides those without one from the loader.
  if (bootIndex !== undefined) {
    device[device.length - 1] += `,bootindex=${bootIndex}`;
  }
  if (sectorSize !== 512) {
    device[device.length - 1] += `,logical_block_size=${sectorSize},physical_block_size=${sectorSize}`;
  }
  const options = `if=none,id=${id},format=${format},cache=unsafe,discard=unmap,snapshot=${snapshot ? "on" : "off"}`;
  return ["-drive", `${options},file=${file.replaceAll(",", ",,")}`, ...device];
}

/** The arguments for a network in which there is nothing but a port of our loopback, as `address`. */
export function forwardedPort(address, port) {
  const forward = `guestfwd=tcp:${address}-cmd:busybox nc 127.0.0.1 ${port}`;
  return ["-netdev", `user,id=net,restrict=on,${forward}`, "-device", "virtio-net-pci,netdev=net,romfile="];
}

export class Qemu {
  #process;
  #exited;
  #raw = "";
  #seen = 0;
  #running = true;

  /** Unless it `restarts`, the machine stops where it would restart. */
  constructor(args, { restarts = false, isArm = false } = {}) {
    const amd64 = hasKvm() ? ["-accel", "kvm", "-cpu", "host"] : ["-accel", "tcg", "-cpu", "Nehalem"];
    const processor = isArm ? ["-accel", "tcg", "-cpu", "cortex-a57"] : amd64;
    const common = [
      "-machine",
      isArm ? "virt" : "q35",
      "-m",
      "2G",
      "-nic",
      "none",
      "-display",
      "none",
      "-monitor",
      "none",
      ...(restarts ? [] : ["-no-reboot"]),
    ];
    // setpriv ends the machine with us, however we end.
    const qemu = [
      "--pdeathsig",
      "KILL",
      `qemu-system-${isArm ? "aarch64" : "x86_64"}`,
      ...processor,
      ...common,
      "-serial",
      "stdio",
    ];
    this.#process = spawn("setpriv", [...qemu, "-device", "virtio-rng-pci", ...args]);
    for (const stream of [this.#process.stdout, this.#process.stderr]) {
      stream.setEncoding("utf8").on("data", (text) => {
        this.#raw += text;
        if (process.env.QEMU_CONSOLE_LOG) {
          appendFileSync(process.env.QEMU_CONSOLE_LOG, text);
        }
      });
    }
    this.#process.stdin.on("error", () => {});
    this.#exited = new Promise((resolve) => this.#process.on("close", resolve)).then(() => {
      this.#running = false;
    });
  }

  get screen() {
    return stripVTControlCharacters(this.#raw).replaceAll("\r", "");
  }

  /** Waits for text that has not been matched yet, and gives the match. */
  async expect(pattern, seconds = 600) {
    for (const deadline = Date.now() + seconds * 1000; ; await sleep(100)) {
      const running = this.#running;
      const match = pattern.exec(this.screen.slice(this.#seen));
      if (match) {
        this.#seen += match.index + match[0].length;
        return match;
      }
      if (!running || Date.now() > deadline) {
        throw new Error(
          `the machine never showed ${pattern}. Its console ends:\n${this.screen.slice(-4000)}`,
        );
      }
    }
  }

  type(text) {
    this.#process.stdin.write(text);
  }

  /** Gives the line with the login prompt. */
  async logIn(user, password) {
    const [prompt] = await this.expect(/\S+ login: /);
    this.type(`${user}\n`);
    await this.expect(/Passwor[dt]: /);
    this.type(`${password}\n`);
    const [reply] = await this.expect(/\$ $|(?<!Last )login: /);
    if (reply !== "$ ") {
      throw new Error(`${user} could not log in:\n${this.screen.slice(-1000)}`);
    }
    return prompt;
  }

  /** Runs a command in the shell that `logIn` opened, and gives what it printed. */
  async ask(command) {
    this.type(`printf '<%s>' "$(${command})" answer\n`);
    return (await this.expect(/<((?:(?!%s>)[^<])*)><answer>/, 120))[1];
  }

  async stop(signal = "SIGTERM") {
    this.#process.kill(signal);
    await this.#exited;
  }
}
