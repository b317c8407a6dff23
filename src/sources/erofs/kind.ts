import { InstallerError } from "../../core/errors.ts";
import { isUrl } from "../../net/options.ts";
import type { SourceKind } from "../kind.ts";
import type { ImageSource } from "../source.ts";
import { hasErofsMagic } from "./magic.ts";

function checkIsFile(source: string): void {
  if (isUrl(source)) {
    throw new InstallerError("recipe", "an EROFS image must be a file", { hint: "download it first" });
  }
}

export const erofsKind: SourceKind = {
  method: "erofs",
  noun: "an EROFS image",
  description: "an EROFS file",
  file: { hasMagic: hasErofsMagic, suffix: /\.erofs$/ },
  checkName: checkIsFile,

  async open(host, { source, verifier }) {
    checkIsFile(source);
    const { openErofs } = await import("./source.ts");
    const { readSuperblock } = await import("./superblock.ts");
    const open = (): Promise<ImageSource> => openErofs(host, source);
    return verifier ? verifier.openFile(source, readSuperblock, open) : open();
  },

  async openReader(host, source) {
    checkIsFile(source);
    const { openErofsReader } = await import("./source.ts");
    return openErofsReader(host, source);
  },
};
