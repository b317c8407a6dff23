import { asInstallerError, InstallerError } from "../core/errors.ts";
import { type ImageReference, parseReference } from "../oci/reference.ts";

/** Parses an image's name from the command line, where a mistake is an error of usage, not of a recipe. */
export function referenceOf(source: string): ImageReference {
  try {
    return parseReference(source);
  } catch (error) {
    const { message, hint } = asInstallerError(error);
    throw new InstallerError("usage", message, { hint });
  }
}

/** Returns the architecture in the value of --platform. */
export function architectureOf(platform: string | undefined): string | undefined {
  const [, architecture] = /^linux\/(\w+)(?:\/\w+)?$/.exec(platform ?? "") ?? [];
  if (platform && !architecture) {
    throw new InstallerError("usage", "--platform takes linux/ARCH, such as linux/arm64");
  }
  return architecture;
}
