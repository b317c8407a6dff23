import { existsSync } from "node:fs";
import { collectDocument } from "../core/documents.ts";
import { isUrl, type SourceOptions, shownSource } from "../net/options.ts";
import type { Host } from "../system/exec/host.ts";
import { readSmallFile } from "./artifact.ts";
import { refusal } from "./refusal.ts";
import { parseSignatureFile, type Signed } from "./signed.ts";

const SUFFIXES = [".sigstore.json", ".sigstore", ".bundle", ".sig"];

/** The signature in a file or at a URL. */
export async function readSignature(host: Host, place: string, options: SourceOptions): Promise<Signed> {
  const bytes = isUrl(place)
    ? await fetchIfThere(host, place, options)
    : await readSmallFile(place, host.signal);
  if (!bytes) {
    throw refusal("signature", `there is nothing at ${shownSource(place)}`);
  }
  return parseSignatureFile(bytes, shownSource(place));
}

/** The signature that lies beside a file or a URL, under one of the usual names. */
export async function findSignature(host: Host, source: string, options: SourceOptions): Promise<Signed> {
  for (const suffix of SUFFIXES) {
    const place = shownSource(source) + suffix;
    const bytes = isUrl(source)
      ? await fetchIfThere(host, place + new URL(source).search, options)
      : existsSync(place) && (await readSmallFile(place, host.signal));
    if (bytes) {
      return parseSignatureFile(bytes, place);
    }
  }
  throw refusal(
    "signature",
    `there is no ${SUFFIXES.join(", ")} file beside it`,
    "name its signature or its bundle",
  );
}

async function fetchIfThere(host: Host, url: string, options: SourceOptions): Promise<Buffer | undefined> {
  const http = new (await import("../net/http.ts")).HttpClient(host, options);
  return http.retries().run(host.signal, async () => {
    const reply = await http.fetch(new URL(url), {});
    if (reply.status === 200) {
      return collectDocument(reply.body, "the signature");
    }
    // S3 says 403 of what is not there.
    if (![403, 404].includes(reply.status)) {
      throw await http.refusal(reply);
    }
    reply.discard();
    return undefined;
  });
}
