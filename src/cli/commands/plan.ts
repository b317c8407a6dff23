import { defineCommand } from "../command.ts";
import { limitMemory } from "../memory.ts";
import { json, log, NETWORK_OPTIONS, plugin, recipeArgument, trustedRoot } from "../shared-options.ts";

export const plan = defineCommand({
  name: "plan",
  describe: "Simulate a recipe on this machine; writes nothing",
  positionals: { recipe: recipeArgument },
  options: { json, log, plugin, "trusted-root": trustedRoot, ...NETWORK_OPTIONS },
  examples: [
    { line: "sudo installer plan recipe.json", describe: "See what would be made, and what destroyed" },
  ],
  async run(args, invocation) {
    limitMemory();
    const { runPlan } = await import("./plan.run.ts");
    await runPlan(args, invocation);
  },
});
