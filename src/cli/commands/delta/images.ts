import { existsSync, statSync } from "node:fs";
import { InstallerError } from "../../../core/errors.ts";
import { displaySource } from "../../../net/options.ts";
import { type ImageReference, parseReference, type WritableReference } from "../../../oci/reference.ts";
import { kindOf } from "../../../sources/registry.ts";
import { asUsageError } from "../../image-arguments.ts";

/** Parses the name of an image that a delta is made from, applied to, or writes. */
export function deltaImageOf(source: string): ImageReference {
  const kind = kindOf(source);
  // A folder falls through to the error that lists the transports, such as oci:DIR.
  const isFolder = existsSync(source) && statSync(source).isDirectory();
  if (!kind.referenceOf && !isFolder) {
    throw new InstallerError(
      "usage",
      `${displaySource(source)} is taken for ${kind.noun}, and deltas are made between OCI images`,
      {
        hint: "a saved image is named oci-archive:FILE or docker-archive:FILE",
      },
    );
  }
  return asUsageError(() => parseReference(source));
}

export function deltaDestinationOf(destination: string): WritableReference {
  const reference = deltaImageOf(destination);
  if (reference.kind === "containers-storage") {
    throw new InstallerError("usage", "containers-storage: can only be read", {
      hint: "write to oci:DIR, which podman pull takes",
    });
  }
  return reference;
}
