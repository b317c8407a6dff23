import { KiB } from "../../core/sizes.ts";
import { labelOption, type MakeableFilesystem } from "../filesystem.ts";

export const udf: MakeableFilesystem = {
  name: "udf",
  type: "udf",
  partedType: "udf",
  debianPackage: "udftools",
  mkfs: {
    tool: "mkudffs",
    options: (label) => ["--utf8", "--media-type=hd", ...labelOption("--label", label)],
    minBytes: (sectorSize) => (sectorSize > 512 ? 112 : 48) * KiB,
  },
  label: {
    maxBytes: 126,
    tool: "udflabel",
    args: (device, label) => ["--utf8", "--", device, label],
    whileMounted: "never",
  },
};
