import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { initTUF } from "@sigstore/tuf";
import { codeOf, InstallerError, messageOf } from "../core/errors.ts";
import { withDeadline } from "../core/wait.ts";
import { PUBLIC_MIRROR, parseTrustedRoot } from "./trusted-root.ts";

const REQUEST_MS = 30_000;
const SECONDS = 600;

/** The present trusted root of a TUF repository. `tufRoot` is where trust starts, for a repository other than the public one. */
export async function fetchTrustedRoot(
  mirror = PUBLIC_MIRROR,
  tufRoot: string | undefined,
  signal: AbortSignal,
): Promise<string> {
  const cachePath = mkdtempSync(join(tmpdir(), "installer-tuf-"));
  const fetching = async (): Promise<string> => {
    const client = await initTUF({
      mirrorURL: mirror.replace(/\/$/, ""),
      rootPath: tufRoot,
      cachePath,
      timeout: REQUEST_MS,
    });
    return client.getTarget("trusted_root.json");
  };
  try {
    const text = await withDeadline(fetching(), SECONDS, signal);
    parseTrustedRoot(text);
    return text;
  } catch (error) {
    if (error instanceof InstallerError) {
      throw error;
    }
    let cause = error;
    while (cause instanceof Error && cause.cause) {
      cause = cause.cause;
    }
    const said = messageOf(cause);
    const isNetwork = /\bE(CONN|NOTFOUND|AI_AGAIN|NETUNREACH|HOSTUNREACH|TIMEDOUT)|request to .* failed/.test(
      `${codeOf(cause)} ${said}`,
    );
    const category = /timeout/i.test(said)
      ? "timeout"
      : isNetwork
        ? "network"
        : /Failed to download/.test(said)
          ? "registry"
          : "content";
    throw new InstallerError(category, `the trusted root of ${new URL(mirror).host} cannot be had: ${said}`, {
      cause: error,
    });
  } finally {
    rmSync(cachePath, { recursive: true, force: true });
  }
}
