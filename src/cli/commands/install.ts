import { defineCommand } from "../command.ts";
import { limitMemory } from "../memory.ts";
import {
  events,
  log,
  NETWORK_OPTIONS,
  parallelDownloads,
  plugin,
  recipeArgument,
  trustedRoot,
} from "../shared-options.ts";

export const install = defineCommand({
  name: "install",
  describe: "Install a system from a recipe",
  alsoIn: "albius",
  positionals: { recipe: recipeArgument },
  options: {
    yes: { type: "boolean", describe: "Do not wait before destroying data" },
    ask: { type: "boolean", describe: "Wait for a yes before the first write" },
    events,
    log,
    plugin,
    "keep-mounted": { type: "boolean", describe: "Leave the new system mounted on /mnt/a" },
    "trusted-root": trustedRoot,
    ...NETWORK_OPTIONS,
    "parallel-downloads": parallelDownloads,
    "dry-run": { type: "boolean", describe: "The same as the plan command" },
  },
  examples: [
    { line: "sudo installer recipe.json", describe: "Install" },
    {
      line: "sudo installer --events 1 --log install.log recipe.json",
      describe: "Install for a front end that reads stdout",
    },
  ],
  async run(args, invocation) {
    limitMemory();
    if (args["dry-run"]) {
      const { runPlan } = await import("./plan.run.ts");
      return runPlan({ recipe: args.recipe, json: false }, invocation);
    }
    const { runInstall } = await import("./install.run.ts");
    await runInstall(args, invocation);
  },
});
