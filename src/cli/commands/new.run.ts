import { statSync } from "node:fs";
import { resolve } from "node:path";
import type { Bootloader } from "../../bootloaders/bootloader.ts";
import { BOOTLOADERS, bootloaderWithId } from "../../bootloaders/registry.ts";
import { asInstallerError, InstallerError, ignoring } from "../../core/errors.ts";
import { isWithin } from "../../core/paths.ts";
import { MiB, SIZE_WITH_UNIT, toBytes } from "../../core/sizes.ts";
import { listOf } from "../../core/suggest.ts";
import { builtInRegistry } from "../../library/operations.ts";
import { formatRecipe } from "../../recipe/format.ts";
import {
  type Choices,
  checkPreset,
  PASSPHRASE,
  PASSWORD,
  PIN,
  recipeFromPreset,
} from "../../recipe/presets.ts";
import { validateRecipe } from "../../recipe/validate.ts";
import { kindOf } from "../../sources/registry.ts";
import { BlockDevice } from "../../system/block/device.ts";
import { bootedWithUefi } from "../../system/host/firmware.ts";
import type { Arguments } from "../option.ts";
import type { Output } from "../output.ts";
import { writeResult } from "../result-file.ts";
import type { RESULT_FILE_OPTIONS } from "../shared-options.ts";

interface NewArguments extends Arguments<typeof RESULT_FILE_OPTIONS> {
  readonly preset: string;
  readonly disk: string;
  readonly size: string | undefined;
  readonly source: string;
  readonly firmware: "bios" | "efi" | undefined;
  readonly loader: string | undefined;
  readonly "boot-keys": string | undefined;
  readonly encrypt: boolean | undefined;
  readonly tpm2: boolean | undefined;
  readonly pin: boolean | undefined;
  readonly hostname: string | undefined;
  readonly user: string | undefined;
  readonly "kernel-arguments": string | undefined;
}

type TargetDisk = Pick<Choices, "disk" | "bytes">;

export function runNew(args: NewArguments, output: Output): void {
  checkPreset(args.preset);
  const text = `${formatRecipe(recipeFromPreset(args.preset, choicesFrom(args)))}\n`;
  checkRecipe(text);

  if (args.output && args.output !== "-") {
    writeResult(args.output, text, args.force ?? false);
  } else {
    output.text(text);
  }

  if (!args.user) {
    output.warn("without --user, only the image's own accounts can log in");
  }
  const variables = [PASSPHRASE.env, PIN.env, PASSWORD.env].filter((name) =>
    text.includes(`"env": "${name}"`),
  );
  if (variables.length > 0) {
    output.show(
      `Export ${listOf(variables, "and")}, and install with sudo --preserve-env=${variables.join(",")}`,
    );
  }
}

function bootChoicesFrom(args: NewArguments): Pick<Choices, "signing" | "tpm2"> & { loader: Bootloader } {
  const { tpm2, pin = false, encrypt, "boot-keys": keys } = args;
  if (tpm2 && !encrypt) {
    throw new InstallerError("usage", "--tpm2 goes with --encrypt");
  }
  if (pin && !tpm2) {
    throw new InstallerError("usage", "--pin goes with --tpm2");
  }
  const newKeys = tpm2 ? ({ makeKeys: true } as const) : undefined;
  const signing = keys === undefined ? newKeys : { keys: resolve(keys) };
  const signer = BOOTLOADERS.find(({ preset }) => preset.signs);
  const loader = bootloaderWithId(args.loader ?? (signing && signer?.id));
  if (signing && !loader.preset.signs) {
    throw new InstallerError(
      "usage",
      `${tpm2 ? "--tpm2" : "--boot-keys"} signs the kernels, which ${loader.name} cannot do`,
      {
        hint: `give --loader ${signer?.id}`,
      },
    );
  }
  return { loader, signing, tpm2: tpm2 ? { hasPin: pin } : undefined };
}

function choicesFrom(args: NewArguments): Choices {
  const boot = bootChoicesFrom(args);
  const usualFirmware = bootedWithUefi() || !boot.loader.preset.biosPartition ? "efi" : "bios";
  const { source, firmware = usualFirmware, hostname = "linux", user } = args;
  const target = namesDevice(args.disk)
    ? deviceTarget(args.disk, args.size)
    : imageFileTarget(args.disk, args.size);
  return {
    ...target,
    ...boot,
    installation: {
      method: kindOf(source).method,
      source,
    },
    firmware,
    // A boot entry needs this machine's firmware to be UEFI, and is of no use to an image file.
    removable: firmware === "efi" && ("image" in target.disk || !bootedWithUefi()),
    encrypt: args.encrypt ?? false,
    hostname,
    user,
    kernelArguments: args["kernel-arguments"],
  };
}

/** A mistake in the new recipe comes from a flag, so it is an error of usage, and its line number is dropped. */
function checkRecipe(text: string): void {
  try {
    validateRecipe(Buffer.from(text), "the recipe", builtInRegistry());
  } catch (error) {
    const { message, hint } = asInstallerError(error);
    throw new InstallerError("usage", message.replace(/^the recipe:\d+: /, ""), { hint });
  }
}

/** A missing path in /dev is a mistyped disk rather than an image file to create, except in /dev/shm. */
function namesDevice(path: string): boolean {
  if (BlockDevice.find(path)) {
    return true;
  }
  const absolute = resolve(path);
  return isWithin(absolute, "/dev") && !isWithin(absolute, "/dev/shm");
}

function deviceTarget(path: string, size: string | undefined): TargetDisk {
  const device = BlockDevice.at(path);
  if (device.partitionNumber !== undefined) {
    throw new InstallerError("usage", `${path} is a partition of ${device.disk.path}, not a disk`);
  }
  if (size) {
    throw new InstallerError("usage", `--size is for image files, and ${path} is a disk`);
  }
  return { disk: { path: resolve(path) }, bytes: device.bytes };
}

function imageFileTarget(path: string, size: string | undefined): TargetDisk {
  const stats = ignoring(["ENOENT", "ENOTDIR"], () => statSync(path));
  if (stats && !stats.isFile()) {
    throw new InstallerError("usage", `${path} is neither a disk nor a regular file`);
  }
  if (!size && !stats?.size) {
    throw new InstallerError("usage", `the image file ${path} is missing or empty, so it needs --size`);
  }
  if (size && !new RegExp(`^(${SIZE_WITH_UNIT}|\\d{1,9})$`).test(size)) {
    throw new InstallerError(
      "usage",
      `--size: expected MiB, or a size such as 20GiB, got ${JSON.stringify(size)}`,
    );
  }

  // An image file is never shrunk.
  const bytes = Math.max(size ? toBytes(size) : 0, stats?.size ?? 0);
  // The recipe repeats a size with a unit as it was typed. Any other becomes a number of MiB.
  const keepsSpelling = size && !/^\d+$/.test(size) && bytes === toBytes(size);
  return { disk: { image: path, size: keepsSpelling ? size : Math.floor(bytes / MiB) }, bytes };
}
