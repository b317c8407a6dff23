import { InstallerError } from "../../core/errors.ts";
import { crypttabLine, fstabLine } from "../../system/fstab.ts";
import { startSwap } from "../../system/swap.ts";
import { openVolume } from "../../system/volume.ts";
import { definePostOperation } from "../operation.ts";
import { device } from "../parameters.ts";

export const swapon = definePostOperation({
  name: "swapon",
  description:
    "Swaps to a device for the rest of the install, and records it in the fstab of the step's root, " +
    "and in its crypttab if it is encrypted. The host's fstab is never changed.",
  parameters: {
    type: "object",
    properties: { device: { ...device, description: "A device formatted as `linux-swap`." } },
    required: ["device"],
    additionalProperties: false,
  },
  tools: () => ["swapon", "swapoff"],
  async apply(params, { host, installed, device }) {
    const volume = await openVolume(host, await device(params.device));
    if (volume.type !== "swap")
      throw new InstallerError("recipe", `${params.device} holds ${volume.type}, not swap`);
    await startSwap(host, volume.device);
    const record = (file: string, line: string): void =>
      installed.editLines(file, (lines) => (lines.includes(line) ? lines : [...lines, line]));
    record("/etc/fstab", fstabLine(volume, "none"));
    if (volume.luksUuid) record("/etc/crypttab", crypttabLine(volume.luksUuid));
  },
});
