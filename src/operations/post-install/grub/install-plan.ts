import { efiArchitecture } from "../../../bootloaders/grub/efi.ts";
import { InstallerError } from "../../../core/errors.ts";
import {
  allUnder,
  type Block,
  blockAndParents,
  innermost,
  isDisk,
  isLogicalVolume,
  isRaidArray,
  LUKS,
  UNREAD,
} from "../../../disk-model/model.ts";
import { bootedWithUefi } from "../../../system/host/firmware.ts";
import type { PostPlanContext } from "../../planning.ts";
import { checkSharedEsp } from "./shared-esp.ts";

interface GrubInstall {
  readonly bootDirectory: string;
  readonly disk: string;
  readonly target: "bios" | "efi";
  readonly removable: boolean;
  readonly esp?: string;
  readonly entryName: string;
  readonly loaderName?: string;
}

/** Finds the layouts on which grub-install fails, or gives a system that cannot start. */
export async function planGrubInstall(
  params: GrubInstall,
  context: PostPlanContext<GrubInstall>,
): Promise<void> {
  const disk = context.block(params.disk);
  const platform = params.target === "efi" ? efiArchitecture().grub : "i386-pc";
  if (context.system?.has("/usr/lib/grub") && !context.system.has(`/usr/lib/grub/${platform}`)) {
    const name =
      params.target === "efi" ? `grub-efi-${process.arch === "x64" ? "amd64" : "arm64"}-bin` : "grub-pc-bin";
    context.refuseOrWarn(
      new InstallerError("recipe", `the system has no GRUB for ${platform}`, {
        hint: `add the package ${name} to it`,
      }),
    );
  }
  if (params.target === "efi") {
    planEfi(params, disk, context);
  } else {
    planBios(disk);
  }
  const boot = context.mountHolding(params.bootDirectory);
  if (boot) {
    checkReadable(boot.block, context);
  }
  const esp = params.target === "efi" ? context.mountHolding(`${params.bootDirectory}/efi`) : undefined;
  const name = params.removable ? "BOOT" : (params.loaderName ?? params.entryName);
  if (esp) {
    await checkSharedEsp(esp.block, `/EFI/${name}`, context);
  }
}

function planBios(disk: Block): void {
  if (
    !isDisk(disk) ||
    disk.table?.type !== "gpt" ||
    disk.table.partitions.some(({ role }) => role === "bios_grub")
  ) {
    return;
  }
  throw new InstallerError(
    "recipe",
    `GRUB for BIOS needs a partition with the flag bios_grub on ${disk.id}, which has a gpt table`,
    {
      hint: 'add one of 1 MiB with the filesystem "none", and "setflag" it',
    },
  );
}

function planEfi(
  { bootDirectory, esp, removable }: GrubInstall,
  disk: Block,
  context: PostPlanContext<GrubInstall>,
): void {
  const mounted = context.mountHolding(`${bootDirectory}/efi`);
  const isFat = (block: Block): boolean => [UNREAD, "vfat"].includes(block.content?.type ?? "");
  const named = esp ? context.block(esp) : undefined;
  if (named && !isFat(named)) {
    throw new InstallerError(
      "recipe",
      `the ESP ${named.id} will hold ${named.content?.type ?? "nothing"}, not FAT`,
    );
  }
  // A /boot/efi that is not FAT has been reported with its mountpoint.
  if (mounted && !isFat(mounted.block) && mounted.target !== "/boot/efi") {
    context.refuseOrWarn(
      new InstallerError("recipe", `no FAT filesystem is mounted on ${bootDirectory}/efi`, {
        hint: "add the ESP to the mountpoints",
      }),
    );
  }
  const array = [named, mounted?.block].find((block) => block && isRaidArray(block));
  if (array && !removable) {
    throw new InstallerError("recipe", `a firmware entry cannot name the array ${array.id}`, {
      hint: 'make "removable" true',
    });
  }
  if (array && isRaidArray(array) && array.level !== 1) {
    throw new InstallerError("recipe", `firmware cannot read the ESP ${array.id}, which is no mirror`);
  }
  const home = blockAndParents(named ?? mounted?.block ?? disk).at(-1);
  if (removable || (home && isDisk(home) && home.image !== undefined)) {
    return;
  }
  if (!bootedWithUefi()) {
    throw new InstallerError(
      "machine",
      "a firmware entry cannot be added, because this machine was started with BIOS, not UEFI",
      {
        hint: 'start the live system with UEFI, or make "removable" true, or install for "bios"',
      },
    );
  }
  context.needsTool("efibootmgr");
}

function checkReadable(boot: Block, context: PostPlanContext<GrubInstall>): void {
  const hint = "give /boot a plain partition of its own";
  for (const block of allUnder(innermost(boot) ?? boot)) {
    if (isLogicalVolume(block) && block.type === "thin") {
      throw new InstallerError("recipe", `GRUB cannot read /boot on the thin volume ${block.id}`, { hint });
    }
    const { content } = block;
    if (content?.type !== LUKS) {
      continue;
    }
    if (content.isNew) {
      throw new InstallerError(
        "recipe",
        `GRUB cannot open /boot on ${block.id}, which is LUKS2 with an Argon2 key`,
        { hint },
      );
    }
    context.warn(
      `/boot is inside LUKS on ${block.id}; GRUB needs a PBKDF2 key there, and GRUB_ENABLE_CRYPTODISK=y`,
    );
  }
}
