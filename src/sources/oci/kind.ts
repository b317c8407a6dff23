import { parseReference } from "../../oci/reference.ts";
import type { SourceKind } from "../kind.ts";

export const ociKind: SourceKind = {
  method: "oci",
  noun: "an OCI image",
  description: "an OCI image",
  referenceOf: parseReference,

  checkName(source) {
    parseReference(source);
  },

  async open(host, request, options) {
    const { source, delta, verifier } = request;
    if (delta !== undefined) {
      const { openDeltaSource } = await import("./delta-source.ts");
      return openDeltaSource(host, { source, path: delta }, options, verifier);
    }
    const { openOciSource } = await import("./source.ts");
    return openOciSource(host, request, options);
  },

  async openReader(host, source, options, architecture) {
    const { openOciReader } = await import("./reader.ts");
    return openOciReader(host, source, options, architecture);
  },
};
