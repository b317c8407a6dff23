import { statSync } from "node:fs";
import { asInstallerError, InstallerError, locateError, type Problem, throwIfAny } from "../core/errors.ts";
import type { ImageSource } from "../image/destination.ts";
import { openOciSource } from "../image/oci/source.ts";
import { openSquashfs } from "../image/squashfs.ts";
import { type Disk, type Installation, parseDiskReference, type Recipe } from "../recipe/recipe.ts";
import { BlockDevice } from "../system/block.ts";
import type { Host } from "../system/host.ts";
import { hasTool, packageOf } from "../system/tools.ts";

/** Checks, before the first write, what the recipe needs of this machine. Gives its opened source. */
export async function preflight(host: Host, recipe: Recipe): Promise<ImageSource | undefined> {
  const problems: Problem[] = [];
  const attempt = async <T>(where: string, check: () => Promise<T> | T): Promise<T | undefined> => {
    try {
      return await check();
    } catch (error) {
      host.signal.throwIfAborted();
      problems.push(locateError(where, asInstallerError(error)));
      return undefined;
    }
  };

  for (const { secret, where } of recipe.secrets) await attempt(where, () => secret.reveal());
  if (problems.length === 0) {
    for (const { secret } of recipe.secrets) host.conceal(secret);
    // Again, now that the secrets in files and variables are known.
    for (const { operation, params, where } of [...recipe.setup, ...recipe.postInstallation]) {
      for (const { parameter, message, warning } of operation.check?.(params) ?? []) {
        if (!warning)
          problems.push({ category: "recipe", message: `${where}, parameter ${parameter}: ${message}` });
      }
    }
  }
  for (const disk of recipe.disks.values()) await attempt(disk.where, () => checkNamedDisk(disk));
  const checked = new Set<string>();
  for (const { disk, where } of recipe.setup) {
    if (disk === undefined || parseDiskReference(disk) || checked.has(disk)) continue;
    checked.add(disk);
    await attempt(where, () => checkWholeDisk(disk));
  }
  const { installation } = recipe;
  const source =
    installation &&
    (await attempt(`${installation.where}: ${installation.source}`, () => openSource(host, installation)));
  throwIfAny([...problems, ...missingTools(recipe, source)]);
  return source;
}

function openSource(
  host: Host,
  { method, source, plainHttp }: Installation,
): Promise<ImageSource> | ImageSource {
  return method === "oci" ? openOciSource(host, source, { plainHttp }) : openSquashfs(host, source);
}

function checkNamedDisk({ image, size, path = "" }: Disk): void {
  if (image === undefined) {
    checkWholeDisk(path);
    return;
  }
  const stats = statSync(image, { throwIfNoEntry: false });
  if (stats && !stats.isFile())
    throw new InstallerError("machine", `${image} is not a regular file`, { hint: 'a device is a "path"' });
  if (!stats?.size && size === undefined)
    throw new InstallerError("recipe", `${image} is missing or empty, so it needs a "size"`);
}

function checkWholeDisk(path: string): void {
  const device = BlockDevice.at(path);
  if (device.partitionNumber !== undefined) {
    throw new InstallerError(
      "recipe",
      `${path} is partition ${device.partitionNumber} of ${device.disk.path}, not a disk`,
    );
  }
}

function missingTools(recipe: Recipe, source: ImageSource | undefined): Problem[] {
  const needed = [
    ...["blkid", "sfdisk", "partx"],
    ...(source ? ["mount", "umount", "chroot", "sync", ...source.tools] : []),
    ...([...recipe.disks.values()].some(({ image }) => image) ? ["losetup"] : []),
    ...[...recipe.setup, ...recipe.postInstallation].flatMap(
      ({ operation, params }) => operation.tools?.(params) ?? [],
    ),
    ...recipe.postInstallation.flatMap(({ operation, chroot }) =>
      chroot ? [] : (operation.targetTools ?? []),
    ),
  ];
  const missing = [...new Set(needed)].filter((tool) => !hasTool(tool));
  if (missing.length === 0) return [];
  const packages = new Set(missing.flatMap((tool) => packageOf(tool) ?? []));
  return [
    {
      category: "machine",
      message: `the recipe needs tools that are not installed: ${missing.join(", ")}`,
      hint: packages.size > 0 ? `apt-get install ${[...packages].join(" ")}` : undefined,
    },
  ];
}
