// Arch's generator.

import type { InitramfsGenerator } from "./generator.ts";
import { hasCryptsetup } from "./generator.ts";

export const mkinitcpio: InitramfsGenerator = {
  command: "mkinitcpio",
  canUnlockRoot: hasCryptsetup,
  // mkinitcpio finds the kernels through its presets, so the version is not used.
  commandsFor: () => [["mkinitcpio", "--allpresets"]],
};
