import { defineCommand } from "../../command.ts";
import { CREATE_OPTIONS, deltaArgument, specArgument } from "./options.ts";

export const deltaBundle = defineCommand({
  name: "delta bundle",
  describe: "Write one delta for several images",
  positionals: { spec: specArgument('{"pairs": [{"name", "baseline", "target"}]}'), file: deltaArgument },
  options: CREATE_OPTIONS,
  examples: [{ line: "installer delta bundle pairs.json all.delta", describe: "Ship shared layers once" }],
  async run(args, invocation) {
    const { readPairs } = await import("./specs.ts");
    const pairs = await readPairs(args.spec, invocation.signal);

    const { runCreate } = await import("./create.run.ts");
    await runCreate(pairs, args.file, args, invocation);
  },
});
