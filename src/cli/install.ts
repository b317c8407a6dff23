import { install } from "../engine/install.ts";
import type { Output } from "./output.ts";
import { plainProgress } from "./progress.ts";
import { loadRecipe } from "./recipe-file.ts";
import { cancelOnSignals } from "./signals.ts";

export async function installCommand(path: string, keepMounted: boolean, output: Output): Promise<void> {
  const recipe = await loadRecipe(path, output);
  await install(recipe, { listener: plainProgress(output), signal: cancelOnSignals(recipe), keepMounted });
  const done = recipe.installation ? "Installed" : "Prepared the disks";
  const kept = keepMounted && recipe.installation ? "; the system is still mounted on /mnt/a" : "";
  output.result(`${done} in ${process.uptime().toFixed(1)} s${kept}`);
}
