import { defineCommand } from "../command.ts";
import { countOf } from "../display/plain-lines.ts";
import { plugin, recipeArgument } from "../shared-options.ts";

export const validate = defineCommand({
  name: "validate",
  describe: "Check a recipe, without root, devices or network",
  positionals: { recipe: recipeArgument },
  options: { plugin },
  examples: [{ line: "installer validate recipe.json", describe: "List all mistakes in a recipe" }],
  async run({ recipe: path }, invocation) {
    const { loadRecipe } = await import("../recipe-file.ts");
    const { displayName } = await import("../input.ts");

    const { setup, mountpoints, postInstallation } = await loadRecipe(path, invocation);
    const counts = [
      countOf(setup.length, "setup step"),
      countOf(mountpoints.length, "mountpoint"),
      countOf(postInstallation.length, "post-installation step"),
    ];
    invocation.output.result(`${displayName(path)} is valid: ${counts.join(", ")}`);
  },
});
