import type { Output } from "./output.ts";
import { displayName, loadRecipe } from "./recipe-file.ts";

export async function validateCommand(path: string, output: Output): Promise<void> {
  const { setup, mountpoints, postInstallation } = await loadRecipe(path, output);
  const count = ({ length }: readonly unknown[], noun: string): string =>
    `${length} ${noun}${length === 1 ? "" : "s"}`;
  const parts = [
    count(setup, "setup step"),
    count(mountpoints, "mountpoint"),
    count(postInstallation, "post-installation step"),
  ];
  output.result(`${displayName(path)} is valid: ${parts.join(", ")}`);
}
