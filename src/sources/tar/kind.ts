import { tarCompressionOf } from "../../archive/tar/compression.ts";
import { InstallerError } from "../../core/errors.ts";
import { isUrl } from "../../net/options.ts";
import type { SourceKind } from "../kind.ts";
import type { ImageSource } from "../source.ts";

/** POSIX and GNU tars have "ustar" here in their first header. */
const USTAR_OFFSET = 257;

export const tarKind: SourceKind = {
  method: "tar",
  noun: "a tar archive",
  description: "a tar file: plain, gzip, zstd, xz or bzip2",
  file: {
    // No other kind of source is compressed as a whole.
    hasMagic: (head) =>
      tarCompressionOf(head) !== undefined ||
      head.toString("latin1", USTAR_OFFSET, USTAR_OFFSET + 5) === "ustar",
    suffix: /\.(tar(\.(gz|zst|xz|bz2))?|tgz|txz)$/,
    suffixIsAmbiguous: true,
  },

  checkName(source) {
    if (isUrl(source)) {
      throw new InstallerError("recipe", "a tar archive must be a file", { hint: "download it first" });
    }
  },

  async open(host, { source, verifier, keeps }) {
    const { decompressorOf } = await import("./stream.ts");
    const { openTarball } = await import("./source.ts");
    const open = (): Promise<ImageSource> => openTarball(host, source, keeps);
    return verifier ? verifier.openFile(source, decompressorOf, open) : open();
  },

  async openReader(host, source) {
    const { openTarReader } = await import("./source.ts");
    return openTarReader(host, source);
  },
};
