import { hasMarker } from "../../../ab/state/markers.ts";
import { rootName } from "../../../ab/system/system.ts";
import { recordBootOutcome, rollBack } from "../../../ab/transaction/rollback.ts";
import { InstallerError } from "../../../core/errors.ts";
import type { Invocation } from "../../command.ts";
import { onSystem } from "./system-access.ts";

export async function rollbackCommand(
  args: { disk?: string; "check-only"?: boolean },
  invocation: Invocation,
): Promise<void> {
  const { output, program } = invocation;
  const line = await onSystem(args, invocation, args["check-only"] ? "read" : "write", async (session) => {
    const { system } = session;
    const { isRunning, state, present } = system;
    const isWaiting = isRunning && hasMarker("finished");
    if (args["check-only"]) {
      if (!system.boot) {
        throw new InstallerError("machine", "reading the boot menu needs root", { hint: "run it with sudo" });
      }
      if (state.default !== present && !isWaiting) {
        return `The running ${rootName(system, present)} is not the default; rollback makes it so.`;
      }
      output.answerNo();
      return `The default is ${rootName(system, state.default)}.`;
    }
    await recordBootOutcome(session);
    // ABRoot's rollback only ever confirms the root that was picked in the menu.
    if (program === "abroot" && isWaiting) {
      throw new InstallerError("machine", "a change is waiting for the next boot", {
        hint: "reboot, or drop it with installer rollback",
      });
    }
    if (program === "abroot" && isRunning && state.default === present) {
      return `The running ${rootName(system, present)} is the default already; installer rollback goes back to the other.`;
    }
    const slot = await rollBack(session);
    return `The default is now ${rootName(system, slot)}, with ${state.roots[slot]?.image || "its image"}`;
  });
  output.result(line);
}
