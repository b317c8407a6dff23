import { existsSync } from "node:fs";
import type { Host } from "../exec/host.ts";
import { hasTool } from "../exec/tools.ts";

/** Keeps an idle live system awake where logind is there to ask, until the function that it gives is called. */
export function inhibitSleep(host: Host): (() => Promise<void>) | undefined {
  if (!existsSync("/run/systemd/system") || !hasTool("systemd-inhibit")) {
    return undefined;
  }
  // The lock lasts as long as cat, and cat as long as our end of its pipe.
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
