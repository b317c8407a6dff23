import { defineCommand } from "../../command.ts";
import { APPLY_OPTIONS, deltaArgument, specArgument } from "./options.ts";

export const deltaUnbundle = defineCommand({
  name: "delta unbundle",
  describe: "Rebuild the images of a bundle",
  positionals: {
    file: deltaArgument,
    baselines: specArgument('{"baselines": {NAME: IMAGE}}'),
    outputs: specArgument('{"outputs": {NAME: IMAGE}}'),
  },
  options: {
    strict: { type: "boolean", describe: "Check all images first, and stop at a failure" },
    ...APPLY_OPTIONS,
  },
  examples: [
    { line: "installer delta unbundle all.delta baselines.json outputs.json", describe: "Rebuild them all" },
  ],
  async run(args, invocation) {
    const { runUnbundle } = await import("./unbundle.run.ts");
    await runUnbundle(args, invocation);
  },
});
