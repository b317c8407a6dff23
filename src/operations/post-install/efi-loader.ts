import { readFileSync } from "node:fs";
import { InstallerError } from "../../core/errors.ts";
import type { BlockDevice } from "../../system/block.ts";
import { addFirmwareEntry } from "../../system/firmware.ts";
import type { Host } from "../../system/host.ts";
import { deviceOf, mountHolding } from "../../system/mounts.ts";
import type { RootFiles } from "../../system/root-files.ts";

interface EfiInstall {
  readonly bootDirectory: string;
  readonly loaderName: string;
  readonly entryName: string;
  readonly esp?: BlockDevice;
}

export function efiArchitecture(): { grub: string; suffix: string } {
  if (process.arch === "x64") return { grub: "x86_64-efi", suffix: "x64" };
  if (process.arch === "arm64") return { grub: "arm64-efi", suffix: "aa64" };
  throw new InstallerError("machine", `GRUB for UEFI is supported on x86-64 and arm64, not ${process.arch}`);
}

/** Makes the loader that grub-install wrote one that the firmware will find. */
export async function completeEfiInstall(host: Host, files: RootFiles, install: EfiInstall): Promise<void> {
  const { suffix } = efiArchitecture();
  const { bootDirectory, loaderName } = install;
  // The places where grub-install looks for the ESP, in its order.
  const espRoot = [`${bootDirectory}/efi`, `${bootDirectory}/EFI`, bootDirectory, "/"].find((folder) =>
    files.exists(`${folder}/EFI/${loaderName}/grub${suffix}.efi`),
  );
  if (espRoot === undefined)
    throw new InstallerError("step", `grub-install left no loader in EFI/${loaderName}`);
  const folder = `${espRoot}/EFI/${loaderName}`;
  const loader = files.exists(`${folder}/shim${suffix}.efi`) ? `shim${suffix}.efi` : `grub${suffix}.efi`;
  const copy = (name: string, to: string): void => {
    if (files.exists(`${folder}/${name}`)) files.write(to, readFileSync(files.locate(`${folder}/${name}`)));
  };

  const fallback = `${espRoot}/EFI/BOOT`;
  const hasFallback = files.exists(`${fallback}/BOOT${suffix.toUpperCase()}.EFI`);
  if (!hasFallback) {
    for (const name of [`grub${suffix}.efi`, `mm${suffix}.efi`, "grub.cfg"])
      copy(name, `${fallback}/${name}`);
    copy(loader, `${fallback}/BOOT${suffix.toUpperCase()}.EFI`);
  }

  const mount = mountHolding(files.locate(espRoot));
  const esp = install.esp ?? (mount && deviceOf(mount));
  if (esp?.disk.attribute("loop/backing_file") !== undefined) {
    host.notice("The disk is an image file, so this machine's firmware gets no entry for it.");
    return;
  }
  const refusal = esp
    ? await addFirmwareEntry(host, esp, install.entryName, `\\EFI\\${loaderName}\\${loader}`)
    : "no ESP found";
  if (refusal === undefined) return;
  const instead = hasFallback
    ? "EFI/BOOT already had a loader, which was left"
    : "the fallback loader in EFI/BOOT will start it";
  host.warn(`the system got no firmware entry (${refusal}); ${instead}`);
}
