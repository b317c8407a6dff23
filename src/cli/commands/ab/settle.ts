import { defineCommand } from "../../command.ts";
import { disk } from "./options.ts";

export const settle = defineCommand({
  name: "settle",
  describe: "Record a fallback, and carry late /etc edits over",
  alsoIn: "abroot",
  positionals: {},
  options: { "etc-only": { type: "boolean", describe: "Leave the boot menu alone" }, disk },
  examples: [{ line: "sudo installer settle", describe: "Do what booting does by itself" }],
  async run(args, invocation) {
    const { mergeLateEditsAtBoot: settleRunningEtc } = await import("../../../ab/system/session.ts");
    const { recordBootOutcome } = await import("../../../ab/transaction/rollback.ts");
    const { withSession } = await import("./system-access.ts");

    if (args["etc-only"] && !args.disk) {
      return settleRunningEtc({ listener: invocation.output.listener, signal: invocation.signal });
    }
    // Opening a system for writing carries the /etc edits over.
    await withSession(args, invocation, "write", async (session) => {
      if (!args["etc-only"]) {
        await recordBootOutcome(session);
      }
    });
  },
});
