import { isUrl, type NetworkOptions } from "../net/options.ts";
import type { Installation } from "../recipe/recipe.ts";
import type { Host } from "../system/exec/host.ts";
import { openOciSource } from "./oci/source.ts";
import type { ImageSource } from "./source.ts";
import { openSquashfs } from "./squashfs/source.ts";
import { checkSuperblock } from "./squashfs/superblock.ts";

export interface SourceSettings extends NetworkOptions {
  /** For a recipe that names none. */
  readonly trustedRoot?: string;
}

type Wanted = Pick<Installation, "method" | "source" | "plainHttp" | "verify" | "delta">;

/** With the trusted root of the settings, where its policy names none. */
export function withSettings<T extends Wanted>(installation: T, { trustedRoot }: SourceSettings = {}): T {
  return installation.verify
    ? { ...installation, verify: { trustedRoot, ...installation.verify } }
    : installation;
}

/** Finds the recipe's image, and holds it to the recipe's `verify`. The large parts are loaded only where they are needed. */
export async function openSource(
  host: Host,
  installation: Wanted,
  settings: SourceSettings,
): Promise<ImageSource> {
  const { method, source, plainHttp, verify, delta: path } = withSettings(installation, settings);
  const options = { ...settings, plainHttp };
  const checks = verify && new (await import("./verification.ts")).SourceVerifier(host, verify, options);
  if (path !== undefined) {
    const { openDeltaSource } = await import("./oci/delta-source.ts");
    return openDeltaSource(
      host,
      { source, path },
      options,
      checks && ((delta, image) => checks.checkDelta(path, delta, image)),
    );
  }
  if (method === "oci") {
    return openOciSource(host, source, options, checks && ((image) => checks.checkImage(image)));
  }
  if (method === "tar") {
    const { decompressorOf, openTarball } = await import("./tar/source.ts");
    return checks
      ? checks.openFile(source, decompressorOf, () => openTarball(host, source))
      : openTarball(host, source);
  }
  if (!isUrl(source)) {
    return checks
      ? checks.openFile(source, checkSuperblock, () => openSquashfs(host, source))
      : openSquashfs(host, source);
  }
  const { openRemoteSquashfs } = await import("./squashfs/remote.ts");
  return openRemoteSquashfs(host, source, options, await checks?.prepareForDownload(source));
}
