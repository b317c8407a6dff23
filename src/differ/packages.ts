// Reads the list of installed packages from an image, without unpacking it.

import { InstallerError, locateError } from "../core/errors.ts";
import { listOf } from "../core/suggest.ts";
import type { Package, PackageDatabase } from "../distro/packages/database.ts";
import { DATABASES } from "../distro/packages/registry.ts";
import type { SourceOptions } from "../net/options.ts";
import { displaySource } from "../net/options.ts";
import { withoutLogin } from "../oci/reference.ts";
import { kindOf } from "../sources/registry.ts";
import type { Host } from "../system/exec/host.ts";
import { byName } from "./diff.ts";

export interface Release {
  digest(): Promise<string>;
  /** Sorted by name. */
  readonly packages: readonly Package[];
  /** The database that listed them, which also orders their versions. */
  readonly database: PackageDatabase;
}

export async function readRelease(
  host: Host,
  source: string,
  options: SourceOptions,
  architecture?: string,
): Promise<Release> {
  try {
    const image = await kindOf(source).openReader(host, source, options, architecture);
    for (const database of DATABASES) {
      const packages = database.installedIn(await image.read(database.files));
      if (packages) {
        return { digest: image.digest, packages: packages.sort(byName), database };
      }
    }
    const paths = DATABASES.map(({ files }) => files.mainPath);
    throw new InstallerError("content", `it has no ${listOf(paths, "or")}`);
  } catch (error) {
    throw locateError(withoutLogin(displaySource(source)), error);
  }
}
