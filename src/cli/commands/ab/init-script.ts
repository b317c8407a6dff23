// ABRoot's boot hooks call `mount-sys` and `unlock-var`. A root's init script does that work, so that booting
// needs no Node, and the two commands pass it on.

import { existsSync } from "node:fs";
import { INIT } from "../../../ab/state/paths.ts";
import { InstallerError } from "../../../core/errors.ts";
import { Host } from "../../../system/exec/host.ts";
import { LONG_TIMEOUT_SECONDS } from "../../../system/exec/run.ts";
import type { Invocation } from "../../command.ts";

/** Returns the script's exit status. */
export function runInitScript(args: readonly string[], { output, signal }: Invocation): Promise<number> {
  if (!existsSync(INIT)) {
    throw new InstallerError("machine", `this root has no ${INIT}`, { hint: "an upgrade adds it" });
  }
  return new Host(output.listener, signal).runAtTerminal([INIT, ...args], LONG_TIMEOUT_SECONDS);
}
