import { KiB } from "../../core/sizes.ts";
import { labelOption, type MakeableFilesystem } from "../filesystem.ts";

const SIGNATURE = "SWAPSPACE2";

export const swap: MakeableFilesystem = {
  name: "linux-swap",
  type: "swap",
  partedType: "linux-swap",
  debianPackage: "util-linux",
  isSwap: true,
  insteadOfMounting: 'use a "swapon" step',
  mkfs: {
    tool: "mkswap",
    options: (label) => ["-f", ...labelOption("-L", label)],
    minBytes: () => 40 * KiB,
  },
  label: {
    maxBytes: 15,
    tool: "swaplabel",
    args: (device, label) => ["-L", label, device],
    whileMounted: "by-device",
  },
  defaultMountOptions: () => "sw",
  readSize(head) {
    // The header does not state the page size, but the signature ends the first page.
    const pageBytes = head.indexOf(SIGNATURE) + SIGNATURE.length;
    const lastPage = head.readUInt32LE(1028);
    return { bytes: (lastPage + 1) * pageBytes };
  },
};
