import type { Invocation } from "../command.ts";
import { displayName } from "../input.ts";
import { loadRecipe } from "../recipe-file.ts";

export async function validateCommand(path: string, invocation: Invocation): Promise<void> {
  const { setup, mountpoints, postInstallation } = await loadRecipe(path, invocation);
  const count = ({ length }: readonly unknown[], noun: string): string =>
    `${length} ${noun}${length === 1 ? "" : "s"}`;
  const parts = [
    count(setup, "setup step"),
    count(mountpoints, "mountpoint"),
    count(postInstallation, "post-installation step"),
  ];
  invocation.output.result(`${displayName(path)} is valid: ${parts.join(", ")}`);
}
