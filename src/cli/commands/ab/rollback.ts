import { defineCommand } from "../../command.ts";
import { checkOnly, disk } from "./options.ts";

export const rollback = defineCommand({
  name: "rollback",
  describe: "Go back to the previous root",
  alsoIn: "abroot",
  // ABRoot's callers read 1 as "nothing to do".
  abrootFailureCode: 2,
  positionals: {},
  options: {
    "check-only": checkOnly("Say whether the previous root is running"),
    force: { type: "boolean", describe: "Even if that root differs from its index" },
    disk,
  },
  examples: [{ line: "sudo installer rollback", describe: "Boot the other root from now on" }],
  async run(args, invocation) {
    const { checkRollback, runRollback } = await import("./rollback.run.ts");
    if (args["check-only"]) {
      return checkRollback(args, invocation);
    }
    await runRollback(args, invocation);
  },
});
