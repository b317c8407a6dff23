import { hasMarker } from "../../../ab/state/markers.ts";
import { type AbSystem, rootName } from "../../../ab/system/system.ts";
import { recordBootOutcome, rollBack } from "../../../ab/transaction/rollback.ts";
import { InstallerError } from "../../../core/errors.ts";
import type { Invocation } from "../../command.ts";
import { withSession } from "./system-access.ts";

interface RollbackArguments {
  readonly disk: string | undefined;
  readonly force: boolean | undefined;
}

/** Whether a transaction has finished since this boot, so that the other root starts next. */
const awaitsReboot = ({ isRunning }: AbSystem): boolean => isRunning && hasMarker("finished");

export async function checkRollback(args: RollbackArguments, invocation: Invocation): Promise<void> {
  const { output } = invocation;
  const line = await withSession(args, invocation, "read", async ({ system }) => {
    const { state, present } = system;
    if (!system.boot) {
      throw new InstallerError("machine", "reading the boot menu needs root", { hint: "run it with sudo" });
    }
    if (state.default !== present && !awaitsReboot(system)) {
      return `The running ${rootName(system, present)} is not the default; rollback makes it so.`;
    }
    output.markNothingToDo();
    return `The default is ${rootName(system, state.default)}.`;
  });
  output.result(line);
}

export async function runRollback(args: RollbackArguments, invocation: Invocation): Promise<void> {
  const line = await withSession(args, invocation, "menu", async (session) => {
    const { system } = session;
    const { isRunning, state, present } = system;
    const hasWaitingChange = awaitsReboot(system);
    await recordBootOutcome(session);

    // ABRoot's rollback only ever confirms the root that was picked in the boot menu.
    if (invocation.program === "abroot") {
      if (hasWaitingChange) {
        throw new InstallerError("machine", "a change is waiting for the next boot", {
          hint: "reboot, or drop it with installer rollback",
        });
      }
      if (isRunning && state.default === present) {
        return `The running ${rootName(system, present)} is the default already; installer rollback goes back to the other.`;
      }
    }

    const slot = await rollBack(session, args.force);
    return `The default is now ${rootName(system, slot)}, with ${state.roots[slot]?.image || "its image"}`;
  });
  invocation.output.result(line);
}
