import { locateError } from "../core/errors.ts";
import type { StepInfo } from "../core/events.ts";
import type { Host } from "../system/exec/host.ts";

/** Runs `action` between a step-start and a step-end event. Its errors are prefixed with `where`. */
export async function runStep<T>(
  host: Host,
  step: StepInfo,
  where: string,
  action: () => Promise<T>,
): Promise<T> {
  const started = performance.now();
  let ok = false;
  host.signal.throwIfAborted();
  host.emit({ type: "step-start", step });
  try {
    const result = await action();
    ok = true;
    return result;
  } catch (error) {
    throw locateError(where, host.signal.aborted ? host.signal.reason : error);
  } finally {
    host.emit({ type: "step-end", step, ok, seconds: (performance.now() - started) / 1000 });
  }
}

/** Runs a phase that consists of a single step. */
export function runPhase<T>(
  host: Host,
  phase: StepInfo["phase"],
  name: string,
  action: () => Promise<T>,
): Promise<T> {
  return runStep(host, { phase, name, index: 1, count: 1 }, name, action);
}
