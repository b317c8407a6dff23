import { statSync } from "node:fs";
import { resolve } from "node:path";
import { asInstallerError, InstallerError, ignoring } from "../../core/errors.ts";
import { isWithin } from "../../core/paths.ts";
import { MiB, SIZE_WITH_UNIT, toBytes } from "../../core/sizes.ts";
import { builtInRegistry } from "../../library/operations.ts";
import { isSquashfsSource } from "../../oci/reference.ts";
import { formatRecipe } from "../../recipe/format.ts";
import { type Choices, checkPreset, PASSPHRASE, PASSWORD, recipeFromPreset } from "../../recipe/presets.ts";
import { validateRecipe } from "../../recipe/validate.ts";
import { BlockDevice } from "../../system/block/device.ts";
import { bootedWithUefi } from "../../system/host/firmware.ts";
import type { NEW_OPTIONS } from "../catalogue.ts";
import type { Arguments } from "../command.ts";
import type { Output } from "../output.ts";
import { writeResult } from "../result-file.ts";

const TARBALL = /\.(tar(\.(gz|zst|xz|bz2))?|tgz|txz)$/;

export function newCommand(args: Arguments<typeof NEW_OPTIONS>, output: Output): void {
  checkPreset(args.preset);
  const { source, firmware = bootedWithUefi() ? "efi" : "bios", hostname = "linux", user } = args;
  const target = diskFor(args.disk, args.size);
  const recipe = recipeFromPreset(args.preset, {
    ...target,
    installation: {
      method: isSquashfsSource(source) ? (TARBALL.test(source) ? "tar" : "unsquashfs") : "oci",
      source,
    },
    firmware,
    removable: firmware === "efi" && ("image" in target.disk || !bootedWithUefi()),
    encrypt: args.encrypt ?? false,
    hostname,
    user,
    kernelArguments: args["kernel-arguments"],
  });
  const text = `${formatRecipe(recipe)}\n`;
  try {
    validateRecipe(Buffer.from(text), "the recipe", builtInRegistry());
  } catch (error) {
    const { message, hint } = asInstallerError(error);
    throw new InstallerError("usage", message.replace(/^the recipe:\d+: /, ""), { hint });
  }
  if (args.output && args.output !== "-") {
    writeResult(args.output, text, args.force ?? false);
  } else {
    output.text(text);
  }

  if (!user) {
    output.listener({ type: "warning", message: "without --user, only the image's own accounts can log in" });
  }
  const variables = [PASSPHRASE.env, PASSWORD.env].filter((name) => text.includes(`"env": "${name}"`));
  if (variables.length > 0) {
    output.show(
      `Export ${variables.join(" and ")}, and install with sudo --preserve-env=${variables.join(",")}`,
    );
  }
}

function diskFor(path: string, size: string | undefined): Pick<Choices, "disk" | "bytes"> {
  if (BlockDevice.find(path) || (isWithin(resolve(path), "/dev") && !isWithin(resolve(path), "/dev/shm"))) {
    const device = BlockDevice.at(path);
    if (device.partitionNumber !== undefined) {
      throw new InstallerError("usage", `${path} is a partition of ${device.disk.path}, not a disk`);
    }
    if (size) {
      throw new InstallerError("usage", `--size is for image files, and ${path} is a disk`);
    }
    return { disk: { path: resolve(path) }, bytes: device.bytes };
  }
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
  const isAsGiven = size && !/^\d+$/.test(size) && bytes === toBytes(size);
  return { disk: { image: path, size: isAsGiven ? size : Math.floor(bytes / MiB) }, bytes };
}
