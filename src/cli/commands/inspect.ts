import { defineCommand } from "../command.ts";
import { limitMemory } from "../memory.ts";
import { IMAGE_OPTIONS, imageArgument, json } from "../shared-options.ts";

export const inspect = defineCommand({
  name: "inspect",
  describe: "Say what an image holds, and whether it can boot",
  yieldsToRecipeFile: true,
  positionals: { source: imageArgument("An image of any kind") },
  options: {
    json,
    check: { type: "boolean", describe: "Exit with 4 if the image cannot boot" },
    ...IMAGE_OPTIONS,
  },
  examples: [
    { line: "installer inspect root.squashfs", describe: "See what an image needs before it can boot" },
    {
      line: "installer inspect --check --json oci:build/os > report.json",
      describe: "Stop a build whose image cannot boot",
    },
  ],
  async run(args, invocation) {
    limitMemory();
    const { runInspect } = await import("./inspect.run.ts");
    await runInspect(args, invocation);
  },
});
