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

/** The root in a file; else the one that the administrator installed; else the public one as this release knew it. */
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
    // The library would read that as 1970.
    if (periods.some((period) => !period?.start)) {
      throw refusal("trusted root", "the validity of one of its keys has no start");
    }
    // The library would take a checkpoint's short key ID for the log's own, of which it is the start.
    for (const log of root.tlogs) {
      const short = log.checkpointKeyId?.keyId;
      if (short && log.logId?.keyId.subarray(0, short.length).equals(short)) {
        log.checkpointKeyId = undefined;
      }
    }
    return toTrustMaterial(root);
  });
}
