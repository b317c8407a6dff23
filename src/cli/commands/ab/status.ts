import { defineCommand } from "../../command.ts";
import { json } from "../../shared-options.ts";
import { disk } from "./options.ts";

export const status = defineCommand({
  name: "status",
  describe: "Show both roots, and how the last boot went",
  alsoIn: "abroot",
  positionals: {},
  options: {
    json: { ...json, alias: "j" },
    dump: { type: "boolean", alias: "d", describe: "Write it and the logs to an archive in /tmp" },
    verify: { type: "boolean", describe: "Also read both roots, and compare each with its index" },
    disk,
  },
  examples: [{ line: "sudo installer status", describe: "See which root boots next" }],
  async run(args, invocation) {
    const { runStatus } = await import("./status.run.ts");
    await runStatus(args, invocation);
  },
});
