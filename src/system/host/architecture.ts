import { existsSync } from "node:fs";
import { InstallerError } from "../../core/errors.ts";

const OCI_NAMES: Readonly<Record<string, string>> = { x64: "amd64", ia32: "386", ppc64: "ppc64le" };
const QEMU_NAMES: Readonly<Record<string, string>> = { amd64: "x86_64", arm64: "aarch64", "386": "i386" };
/** The 32-bit architecture whose programs a 64-bit one runs natively. */
const ALSO_RUNS: Readonly<Record<string, string>> = { amd64: "386", arm64: "arm" };

/** This machine's architecture, as OCI names it. */
export const HOST_ARCHITECTURE = OCI_NAMES[process.arch] ?? process.arch;

/**
 * Refuses an image whose programs chroot steps could run neither natively nor through QEMU and
 * binfmt_misc.
 */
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

/** The offsets of two fields in an ELF header: the byte order, and the 16-bit machine type. */
const EI_DATA = 5;
const E_MACHINE = 18;
const ELF_BIG_ENDIAN = 2;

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
  if (!program || program.length < E_MACHINE + 2 || program.toString("latin1", 0, 4) !== "\x7fELF") {
    return undefined;
  }
  const isBigEndian = program[EI_DATA] === ELF_BIG_ENDIAN;
  const machine = isBigEndian ? program.readUInt16BE(E_MACHINE) : program.readUInt16LE(E_MACHINE);
  return ELF_MACHINES[machine];
}
