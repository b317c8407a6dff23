import type { Host } from "../exec/host.ts";
import { hasTool } from "../exec/tools.ts";
import { hasSystemd } from "./power.ts";

/**
 * Keeps the machine from suspending until the returned function is called. Returns undefined without
 * systemd.
 */
export function inhibitSleep(host: Host): (() => Promise<void>) | undefined {
  if (!hasSystemd() || !hasTool("systemd-inhibit")) {
    return undefined;
  }
  // The inhibitor lock lasts while cat runs. cat ends when its stdin closes, so also if the installer is
  // killed.
  const inhibitor = host.pipe(
    [
      "systemd-inhibit",
      "--what=sleep:idle",
      "--mode=block",
      "--who=installer",
      "--why=Installing a system",
      "cat",
    ],
    { accept: "all", outlivesUs: true },
  );
  const ended = Promise.allSettled([inhibitor.result]);
  return async () => {
    inhibitor.stop();
    await ended;
  };
}
