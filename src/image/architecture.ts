import { existsSync } from "node:fs";
import { InstallerError } from "../core/errors.ts";

const FROM_NODE: Readonly<Record<string, string>> = { x64: "amd64", ia32: "386", ppc64: "ppc64le" };
const QEMU_NAMES: Readonly<Record<string, string>> = { amd64: "x86_64", arm64: "aarch64", "386": "i386" };
const ALSO_RUNS: Readonly<Record<string, string>> = { amd64: "386", arm64: "arm" };

/** This machine's architecture, as OCI names it. */
export const HOST_ARCHITECTURE = FROM_NODE[process.arch] ?? process.arch;

/** Chroot steps run the image's programs, which takes the same processor or a registered emulator. */
export function checkArchitecture(architecture: string): void {
  if (architecture === HOST_ARCHITECTURE || architecture === ALSO_RUNS[HOST_ARCHITECTURE]) return;
  const emulator = Object.hasOwn(QEMU_NAMES, architecture) ? QEMU_NAMES[architecture] : architecture;
  if (existsSync(`/proc/sys/fs/binfmt_misc/qemu-${encodeURIComponent(emulator ?? "")}`)) return;
  throw new InstallerError(
    "content",
    `the image is for ${architecture}, and this machine is ${HOST_ARCHITECTURE}`,
  );
}
