// A Sigstore trusted root lists the certificate authorities, transparency logs and timestamp authorities to
// trust.

import { existsSync } from "node:fs";
import { TrustedRoot } from "@sigstore/protobuf-specs";
import seeds from "@sigstore/tuf/seeds.json";
import { type TrustMaterial, toTrustMaterial } from "@sigstore/verify";
import { decodeText } from "../core/text.ts";
import { readSmallFile } from "./artifact.ts";
import { parsing, refusal } from "./refusal.ts";

export const INSTALLED_ROOT = "/etc/installer/trusted_root.json";
export const PUBLIC_MIRROR = "https://tuf-repo-cdn.sigstore.dev";
const MEDIA_TYPE = /^application\/vnd\.dev\.sigstore\.trustedroot(\+json;version=0\.[12]|\.v0\.[12]\+json)$/;

/**
 * Reads the root at `path`, else the one that the administrator installed, else this release's copy of the
 * public one.
 */
export async function readTrustedRoot(path: string | undefined, signal: AbortSignal): Promise<string> {
  const file = path ?? (existsSync(INSTALLED_ROOT) ? INSTALLED_ROOT : undefined);
  if (file) {
    return decodeText(await readSmallFile(file, signal), file, "content");
  }
  return Buffer.from(seeds[PUBLIC_MIRROR].targets["trusted_root.json"], "base64").toString();
}

export function parseTrustedRoot(text: string): TrustMaterial {
  return parsing("trusted root", "it", () => {
    const root = TrustedRoot.fromJSON(JSON.parse(text));
    if (!MEDIA_TYPE.test(root.mediaType)) {
      throw refusal("trusted root", "its media type is not that of a Sigstore trusted root");
    }

    const periods = [
      ...[...root.tlogs, ...root.ctlogs].map(({ publicKey }) => publicKey?.validFor),
      ...[...root.certificateAuthorities, ...root.timestampAuthorities].map(({ validFor }) => validFor),
    ];
    // @sigstore/verify would read a missing start as 1970.
    if (periods.some((period) => !period?.start)) {
      throw refusal("trusted root", "the validity of one of its keys has no start");
    }

    // @sigstore/verify would use checkpointKeyId as the log's ID, even where it is only a prefix of that ID.
    for (const log of root.tlogs) {
      const shortId = log.checkpointKeyId?.keyId;
      if (shortId && log.logId?.keyId.subarray(0, shortId.length).equals(shortId)) {
        log.checkpointKeyId = undefined;
      }
    }
    return toTrustMaterial(root);
  });
}
