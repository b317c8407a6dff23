import { defineCommand } from "../command.ts";
import { json } from "../shared-options.ts";

export const disks = defineCommand({
  name: "disks",
  describe: "List the disks, what they hold, and what uses them",
  positionals: { disk: { type: "string", value: "DISK", describe: "Only this one" } },
  options: { json },
  examples: [{ line: "sudo installer disks --json", describe: "For a disk picker" }],
  async run(args, invocation) {
    const { runDisks } = await import("./disks.run.ts");
    await runDisks(args, invocation);
  },
});
