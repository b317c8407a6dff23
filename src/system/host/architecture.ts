import { existsSync } from "node:fs";
import { InstallerError } from "../../core/errors.ts";

const FROM_NODE: Readonly<Record<string, string>> = { x64: "amd64", ia32: "386", ppc64: "ppc64le" };
const QEMU_NAMES: Readonly<Record<string, string>> = { amd64: "x86_64", arm64: "aarch64", "386": "i386" };
const ALSO_RUNS: Readonly<Record<string, string>> = { amd64: "386", arm64: "arm" };

/** This machine's architecture, as OCI names it. */
export const HOST_ARCHITECTURE = FROM_NODE[process.arch] ?? process.arch;

/** Chroot steps run the image's programs, which takes the same processor or a registered emulator. */
export function checkArchitecture(architecture: string): void {
  if (architecture === HOST_ARCHITECTURE || architecture === ALSO_RUNS[HOST_ARCHITECTURE]) {
    return;
  }
  const emulator = Object.hasOwn(QEMU_NAMES, architecture) ? QEMU_NAMES[architecture] : architecture;
  if (existsSync(`/proc/sys/fs/binfmt_misc/qemu-${encodeURIComponent(emulator ?? "")}`)) {
    return;
  }
  throw new InstallerError(
    "content",
    `the image is for ${architecture}, and this machine is ${HOST_ARCHITECTURE}`,
  );
}

const ELF_MACHINES: Readonly<Record<number, string>> = {
  3: "386",
  21: "ppc64le",
  22: "s390x",
  40: "arm",
  62: "amd64",
  183: "arm64",
  243: "riscv64",
  258: "loong64",
};

/** The architecture of a program, from its first bytes. */
export function elfArchitecture(program: Buffer | undefined): string | undefined {
  if (!program || program.length < 20 || program.toString("latin1", 0, 4) !== "\x7fELF") {
    return undefined;
  }
  return ELF_MACHINES[program[5] === 2 ? program.readUInt16BE(18) : program.readUInt16LE(18)];
}
