import { defineCommand } from "../../command.ts";
import { json } from "../../shared-options.ts";
import { deltaArgument, SIGNER_OPTIONS } from "./options.ts";

export const deltaInspect = defineCommand({
  name: "delta inspect",
  describe: "Show what a delta holds, and what it saves",
  positionals: { file: deltaArgument },
  options: { json, ...SIGNER_OPTIONS },
  examples: [{ line: "installer delta inspect v2.delta", describe: "See each layer's share" }],
  async run(args, invocation) {
    const { runInspect } = await import("./inspect.run.ts");
    await runInspect(args, invocation);
  },
});
