// What an image must have for the TPM to open its volumes.

import type { EntryView } from "../../sources/index/system-files.ts";
import { type Need, program } from "../needs.ts";

export function tpm2Needs(isRootEncrypted: boolean): Need[] {
  return [
    program("systemd-cryptenroll", "systemd-cryptsetup"),
    program("cryptsetup", "cryptsetup-bin"),
    // It brings the libraries that systemd loads for the TPM, and dracut's module asks for it.
    program("tpm2", "tpm2-tools"),
    ...(isRootEncrypted ? [dracutAlone] : []),
  ];
}

/** The initramfs of initramfs-tools does not ask the TPM, and would be preferred to dracut's. */
const dracutAlone: Need = {
  what: "dracut in place of initramfs-tools",
  packageName: "dracut",
  isIn: (image: EntryView) =>
    program("dracut", "dracut").isIn(image) && !program("update-initramfs", "").isIn(image),
};
