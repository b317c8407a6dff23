import { completeEfiInstall, efiArchitecture, removeMisledLoader } from "../../../bootloaders/grub/efi.ts";
import { LONG_TIMEOUT } from "../../../system/exec/run.ts";
import { installedNameOf } from "../../../system/exec/tools.ts";
import { definePostOperation } from "../../operation.ts";
import { DEVICE, device, path } from "../../parameters.ts";
import { planGrubInstall } from "./install-plan.ts";

const folderName = {
  type: "string",
  title: "a name that can be a folder on FAT",
  pattern: '^(?!\\.\\.?$)[^\\u0000-\\u001f/\\\\:*?"<>|]*$',
} as const;

export const grubInstall = definePostOperation({
  name: "grub-install",
  description:
    "Installs GRUB, on x86-64 or arm64. For `efi` and not removable, it adds a firmware entry for " +
    "`\\EFI\\<entryName>\\shimx64.efi`, or for GRUB itself where there is no shim, and writes the fallback " +
    "loader `\\EFI\\BOOT` unless another system has. A disk that is an image file gets no firmware entry. " +
    "Where a signed GRUB would read another system's menu, as Debian's does in `EFI/debian`, an unsigned one is installed, with a warning. " +
    "The older list `[bootDirectory, disk, target, esp?]` puts the loader in `EFI/debian` and calls the entry `vanilla`.",
  parameters: {
    type: "object",
    properties: {
      bootDirectory: { ...path, description: "Usually `/boot`. The ESP is mounted on `efi` below it." },
      disk: {
        ...device,
        title: 'a disk, such as "/dev/sda" or "@main"',
        description: "The disk to boot from.",
      },
      target: { type: "string", enum: ["bios", "efi"], description: "The firmware." },
      entryName: { ...folderName, description: "The name of the firmware entry." },
      removable: { type: "boolean", description: "Write only the fallback loader, as on a USB stick." },
      esp: {
        ...device,
        pattern: `^(${DEVICE})?$`,
        description: "The EFI system partition; by default the mounted one.",
      },
      loaderName: {
        ...folderName,
        minLength: 1,
        description: "The folder under `EFI`; by default `entryName`.",
      },
    },
    required: ["bootDirectory", "disk", "target", "entryName", "removable"],
    additionalProperties: false,
  },
  olderForm: {
    order: ["bootDirectory", "disk", "target", "esp"],
    implies: { entryName: "vanilla", removable: false, loaderName: "debian" },
  },
  check({ target, entryName, removable }) {
    if (target === "bios" || removable || entryName !== "") {
      return [];
    }
    return [{ parameter: "entryName", message: "a firmware entry needs a name" }];
  },
  changes: "runs its grub-install",
  installsBootloader: true,
  targetTools: () => ["grub-install"],
  seconds: () => 1,
  plan: planGrubInstall,
  async apply(params, context) {
    const { bootDirectory, entryName, removable, loaderName = entryName } = params;
    const efi = params.target === "efi";
    const tool = installedNameOf("grub-install", (name) => context.target.files.hasCommand(name));
    const command = [
      ...[tool, `--boot-directory=${bootDirectory}`, `--target=${efi ? efiArchitecture().grub : "i386-pc"}`],
      ...(efi ? ["--no-nvram"] : []),
      // Fedora's refuses UEFI without this, since its result is not signed.
      ...(efi && tool === "grub2-install" ? ["--force"] : []),
      ...(efi && loaderName !== "" ? [`--bootloader-id=${loaderName}`] : []),
      ...(efi && removable ? ["--removable"] : []),
      (await context.device(params.disk)).path,
    ];
    await context.target.run(command, { seconds: LONG_TIMEOUT });
    if (!efi || removable) {
      return;
    }
    const install = {
      bootDirectory: context.target.absolute(bootDirectory),
      loaderName,
      entryName,
      esp: params.esp ? await context.device(params.esp) : undefined,
    };
    const rival = removeMisledLoader(context.target.files, install);
    if (rival) {
      await context.target.run([...command, "--no-uefi-secure-boot"], { seconds: LONG_TIMEOUT });
      context.host.warn(
        `the signed GRUB would start the system in ${rival}, so this one got an unsigned GRUB, which needs Secure Boot off`,
      );
    }
    await completeEfiInstall(context.host, context.target.files, install);
  },
});
