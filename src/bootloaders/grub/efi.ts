import { readFileSync } from "node:fs";
import { InstallerError } from "../../core/errors.ts";
import type { BlockDevice } from "../../system/block/device.ts";
import type { Host } from "../../system/exec/host.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { addFirmwareEntry } from "../../system/host/firmware.ts";
import { deviceOf, mountHolding } from "../../system/mount/mounts.ts";

interface EfiInstall {
  readonly bootDirectory: string;
  readonly loaderName: string;
  readonly entryName: string;
  readonly esp?: BlockDevice;
}

export function efiArchitecture(): { grub: string; suffix: string } {
  if (process.arch === "x64") {
    return { grub: "x86_64-efi", suffix: "x64" };
  }
  if (process.arch === "arm64") {
    return { grub: "arm64-efi", suffix: "aa64" };
  }
  throw new InstallerError("machine", `GRUB for UEFI is supported on x86-64 and arm64, not ${process.arch}`);
}

function findEspRoot(files: RootFiles, { bootDirectory, loaderName }: EfiInstall): string {
  const { suffix } = efiArchitecture();
  // The places where grub-install looks for the ESP, in its order.
  const espRoot = [`${bootDirectory}/efi`, `${bootDirectory}/EFI`, bootDirectory, "/"].find((folder) =>
    files.exists(`${folder}/EFI/${loaderName}/grub${suffix}.efi`),
  );
  if (espRoot === undefined) {
    throw new InstallerError("step", `grub-install left no loader in EFI/${loaderName}`);
  }
  return espRoot;
}

/**
 * A signed GRUB has its distribution's folder built in, and prefers a menu there to the one beside it.
 * If that would start another system, this removes our loader and gives the folder.
 */
export function removeMisledLoader(files: RootFiles, install: EfiInstall): string | undefined {
  const { suffix } = efiArchitecture();
  const espRoot = findEspRoot(files, install);
  const folder = `${espRoot}/EFI/${install.loaderName}`;
  const loader = readFileSync(files.locate(`${folder}/grub${suffix}.efi`), "latin1");
  const builtIn = /\0\/EFI\/([\w-]+)\0/.exec(loader)?.[1];
  if (!builtIn || builtIn.toLowerCase() === install.loaderName.toLowerCase()) {
    return undefined;
  }
  if (!files.exists(`${espRoot}/EFI/${builtIn}/grub.cfg`)) {
    return undefined;
  }
  const programs = ["grub", "shim", "mm", "fb"].map((name) => `${name}${suffix}.efi`);
  for (const name of [...programs, "grub.cfg", `BOOT${suffix.toUpperCase()}.CSV`]) {
    if (files.exists(`${folder}/${name}`)) {
      files.remove(`${folder}/${name}`);
    }
  }
  return `EFI/${builtIn}`;
}

/** Makes the loader that grub-install wrote one that the firmware will find. */
export async function completeEfiInstall(host: Host, files: RootFiles, install: EfiInstall): Promise<void> {
  const { suffix } = efiArchitecture();
  const { loaderName } = install;
  const espRoot = findEspRoot(files, install);
  const folder = `${espRoot}/EFI/${loaderName}`;
  const loader = files.exists(`${folder}/shim${suffix}.efi`) ? `shim${suffix}.efi` : `grub${suffix}.efi`;
  const copy = (name: string, to: string): void => {
    if (files.exists(`${folder}/${name}`)) {
      files.write(to, readFileSync(files.locate(`${folder}/${name}`)));
    }
  };

  const fallback = `${espRoot}/EFI/BOOT`;
  const hasFallback = files.exists(`${fallback}/BOOT${suffix.toUpperCase()}.EFI`);
  if (!hasFallback) {
    for (const name of [`grub${suffix}.efi`, `mm${suffix}.efi`, "grub.cfg"]) {
      copy(name, `${fallback}/${name}`);
    }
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
  if (refusal === undefined) {
    return;
  }
  const instead = hasFallback
    ? "EFI/BOOT already had a loader, which was left"
    : "the fallback loader in EFI/BOOT will start it";
  host.warn(`the system got no firmware entry (${refusal}); ${instead}`);
}
