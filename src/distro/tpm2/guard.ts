// What keeps a signed initramfs from running code that somebody has put on the disk: its kernel arguments, and a check
// of the root that it has mounted. docs/security.md has the reasoning.

import { createHash } from "node:crypto";
import { constants } from "node:fs";
import { cpioArchive } from "../../archive/cpio.ts";
import { luksUuidsUnder } from "../../system/block/luks.ts";
import type { Volume } from "../../system/block/volume.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { readTpm2Settings, TPM2_FOLDER, VOLUME_KEY } from "./settings.ts";

/** An archive that goes into each unified kernel image, before the initramfs. */
export const GUARD_ARCHIVE = `${TPM2_FOLDER}/guard.cpio`;
/** The policy is signed for this phase of the boot alone, so the TPM refuses once the initramfs has ended. */
export const UNLOCK_PHASE = "enter-initrd";
/** Without these in the initramfs, the TPM is not asked, refuses, or the root cannot be checked. */
export const INITRAMFS_NEEDS = ["systemd-cryptsetup", "systemd-pcrphase-initrd.service", "sha256sum"];

const GUARD_KARGS = [
  // Else systemd would mount a partition that somebody has added, and take units from files on the ESP.
  "systemd.gpt_auto=0",
  "systemd.import_credentials=no",
  // A firmware variable can name a hibernation image.
  "noresume",
  "rd.shell=0",
  "rd.emergency=reboot",
];
const UNITS = "etc/systemd/system";
const UNIT = "luks-tpm2-guard.service";

/** The arguments with which systemd's initramfs opens a root, if `luks-tpm2` has set that up. */
export function unlockKargs(root: RootFiles, { device, type }: Volume): string[] {
  const settings = readTpm2Settings(root);
  const uuids = luksUuidsUnder(device);
  if (!settings || uuids.length === 0) {
    return [];
  }
  return [
    `rootfstype=${type}`,
    ...uuids.map((uuid) => `rd.luks.uuid=${uuid}`),
    "rd.luks.options=tpm2-device=auto,tries=0",
    ...(settings.hasSignedPolicy ? GUARD_KARGS : []),
  ];
}

/**
 * Anybody can make a LUKS volume with the root's UUID, and enrol this TPM in it. So the initramfs powers off unless the
 * root has the volume key. That comes before initrd-parse-etc.service, which is the first to read from the root.
 */
export function guardArchive(volumeKey: string): Buffer {
  const digest = createHash("sha256").update(volumeKey).digest("hex");
  const unit = `[Unit]
Description=Check that the root is this system's own
DefaultDependencies=no
After=sysroot.mount
Before=initrd-root-fs.target initrd-parse-etc.service initrd-switch-root.target
FailureAction=poweroff-immediate

[Service]
Type=oneshot
RemainAfterExit=yes
StandardError=tty
ExecStart=/bin/sh -c 'echo "${digest}  /sysroot${VOLUME_KEY}" | sha256sum --check --status || { echo "The root volume was swapped or changed, so this machine does not start." >&2; sleep 10; exit 1; }'
`;
  const afterPhase = "[Unit]\nAfter=systemd-pcrphase-initrd.service\n";
  const needsGuard = `[Unit]\nRequires=${UNIT}\n`;
  const dropIns = { "initrd-root-fs.target": needsGuard, "systemd-cryptsetup@.service": afterPhase };
  const folder = (name: string) => ({ name, mode: constants.S_IFDIR | 0o755, data: Buffer.alloc(0) });
  const file = (name: string, text: string) => ({
    name,
    mode: constants.S_IFREG | 0o644,
    data: Buffer.from(text),
  });
  return cpioArchive([
    ...["etc", "etc/systemd", UNITS].map(folder),
    file(`${UNITS}/${UNIT}`, unit),
    ...Object.entries(dropIns).flatMap(([name, text]) => [
      folder(`${UNITS}/${name}.d`),
      file(`${UNITS}/${name}.d/luks-tpm2.conf`, text),
    ]),
  ]);
}
