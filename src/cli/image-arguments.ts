import { asInstallerError, InstallerError } from "../core/errors.ts";
import { type ImageReference, parseReference } from "../oci/reference.ts";

/** A slip on the command line is no fault of a recipe. */
export function referenceOf(source: string): ImageReference {
  try {
    return parseReference(source);
  } catch (error) {
    const { message, hint } = asInstallerError(error);
    throw new InstallerError("usage", message, { hint });
  }
}

/** From --platform. */
export function architectureOf(platform: string | undefined): string | undefined {
  const [, architecture] = /^linux\/(\w+)(?:\/\w+)?$/.exec(platform ?? "") ?? [];
  if (platform && !architecture) {
    throw new InstallerError("usage", "--platform takes linux/ARCH, such as linux/arm64");
  }
  return architecture;
}
