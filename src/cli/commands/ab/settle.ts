import { InstallerError } from "../../../core/errors.ts";
import { defineCommand } from "../../command.ts";
import { disk } from "./options.ts";

export const settle = defineCommand({
  name: "settle",
  describe: "Record a fallback, and carry late /etc edits over",
  alsoIn: "abroot",
  positionals: {},
  options: {
    "etc-only": { type: "boolean", describe: "Leave the boot menu alone" },
    timers: { type: "boolean", describe: "Only start the timers that auto asks for" },
    disk,
  },
  examples: [{ line: "sudo installer settle", describe: "Do what booting does by itself" }],
  async run(args, invocation) {
    const { mergeLateEditsAtBoot: settleRunningEtc } = await import("../../../ab/system/session.ts");
    const { recordBootOutcome } = await import("../../../ab/transaction/rollback.ts");
    const { withSession } = await import("./system-access.ts");

    if (args.timers) {
      if (args.disk || args["etc-only"]) {
        throw new InstallerError("usage", "--timers goes with neither --disk nor --etc-only");
      }
      const { startTimers } = await import("../../../ab/auto/units.ts");
      const { onRunningSystem } = await import("../../../ab/system/session.ts");
      return onRunningSystem(
        { listener: invocation.output.listener, signal: invocation.signal },
        startTimers,
      );
    }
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
