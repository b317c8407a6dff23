// Arch's generator.

import type { InitramfsGenerator } from "./generator.ts";
import { hasCryptsetup } from "./generator.ts";

export const mkinitcpio: InitramfsGenerator = {
  command: "mkinitcpio",
  canUnlockRoot: hasCryptsetup,
  // Its presets, not versions, say which kernels there are.
  commandsFor: () => [["mkinitcpio", "--allpresets"]],
};
