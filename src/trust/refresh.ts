// Downloads Sigstore's current trusted root through TUF, The Update Framework.

import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { initTUF } from "@sigstore/tuf";
import { codeOf, InstallerError, messageOf } from "../core/errors.ts";
import { withDeadline } from "../core/wait.ts";
import { PUBLIC_MIRROR, parseTrustedRoot } from "./trusted-root.ts";

const REQUEST_TIMEOUT_MS = 30_000;
const DEADLINE_SECONDS = 600;
const NETWORK_FAILURE = /\bE(CONN|NOTFOUND|AI_AGAIN|NETUNREACH|HOSTUNREACH|TIMEDOUT)|request to .* failed/;

/**
 * Returns the trusted root's JSON. A repository other than the public one needs `tufRoot`, the file of its
 * initial TUF root.
 */
export async function fetchTrustedRoot(
  mirror = PUBLIC_MIRROR,
  tufRoot: string | undefined,
  signal: AbortSignal,
): Promise<string> {
  const cachePath = mkdtempSync(join(tmpdir(), "installer-tuf-"));
  const download = async (): Promise<string> => {
    const client = await initTUF({
      mirrorURL: mirror.replace(/\/$/, ""),
      rootPath: tufRoot,
      cachePath,
      timeout: REQUEST_TIMEOUT_MS,
    });
    return client.getTarget("trusted_root.json");
  };

  try {
    const text = await withDeadline(download(), DEADLINE_SECONDS, signal);
    parseTrustedRoot(text);
    return text;
  } catch (error) {
    if (error instanceof InstallerError) {
      throw error;
    }
    const cause = rootCauseOf(error);
    const message = `the trusted root of ${new URL(mirror).host} cannot be had: ${messageOf(cause)}`;
    throw new InstallerError(categoryOf(cause), message, { cause: error });
  } finally {
    rmSync(cachePath, { recursive: true, force: true });
  }
}

function rootCauseOf(error: unknown): unknown {
  let cause = error;
  while (cause instanceof Error && cause.cause) {
    cause = cause.cause;
  }
  return cause;
}

function categoryOf(cause: unknown): InstallerError["category"] {
  const message = messageOf(cause);
  if (/timeout/i.test(message)) {
    return "timeout";
  }
  if (NETWORK_FAILURE.test(`${codeOf(cause)} ${message}`)) {
    return "network";
  }
  return /Failed to download/.test(message) ? "registry" : "content";
}
