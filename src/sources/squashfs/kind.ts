import { InstallerError } from "../../core/errors.ts";
import { isUrl, urlProblem } from "../../net/options.ts";
import type { SourceKind } from "../kind.ts";
import type { ImageSource } from "../source.ts";

export const squashfsKind: SourceKind = {
  method: "unsquashfs",
  noun: "a squashfs",
  description: "a squashfs file or URL",
  file: {
    hasMagic: (head) => head.toString("latin1", 0, 4) === "hsqs",
    suffix: /\.(squashfs|sqfs|sfs)$/,
  },

  checkName(source, plainHttp) {
    const fault = isUrl(source) ? urlProblem(source, plainHttp) : undefined;
    if (fault) {
      throw new InstallerError("recipe", fault.message, fault);
    }
  },

  async open(host, request, options) {
    const { source, verifier } = request;
    if (isUrl(source)) {
      const { openRemoteSquashfs } = await import("./remote.ts");
      return openRemoteSquashfs(host, request, options);
    }
    const { openSquashfs } = await import("./source.ts");
    const { checkSuperblock } = await import("./superblock.ts");
    const open = (): Promise<ImageSource> => openSquashfs(host, source);
    return verifier ? verifier.openFile(source, checkSuperblock, open) : open();
  },

  async openLayers(host, layers) {
    const { openLayers } = await import("./layers.ts");
    return openLayers(host, layers);
  },

  async openReader(host, source, options) {
    const { openSquashfsReader } = await import("./source.ts");
    if (!isUrl(source)) {
      return openSquashfsReader(host, source);
    }
    const { fetchToScratch } = await import("./remote.ts");
    return openSquashfsReader(host, await fetchToScratch(host, source, options));
  },
};
