import { asInstallerError, InstallerError } from "../core/errors.ts";

export const CANCELLING_SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;

/** Turns SIGINT, SIGTERM and SIGHUP into a cancellation, so that the run still releases what it holds. */
export function cancelOnSignals(): AbortSignal {
  const controller = new AbortController();
  for (const name of CANCELLING_SIGNALS) {
    process.on(name, () => controller.abort(new InstallerError("timeout", `cancelled by ${name}`)));
  }
  // A bug outside any step must end the run in the same orderly way.
  process.on("uncaughtException", (error) => controller.abort(asInstallerError(error)));
  return controller.signal;
}
