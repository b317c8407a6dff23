// Restarts this machine, and asks its services whether that, or a download, is welcome.

import { existsSync } from "node:fs";
import { memberAt, parseJsonObject } from "../../core/json.ts";
import type { Host } from "../exec/host.ts";
import { hasTool } from "../exec/tools.ts";

const BUS_SECONDS = 30;
/** NetworkManager's values for "yes" and "guessed yes". */
const METERED = [1, 3];

export const hasSystemd = (): boolean => existsSync("/run/systemd/system");

/** The `data` of a service's answer. Undefined if there is no such service. */
async function askBus(host: Host, words: readonly string[]): Promise<unknown> {
  if (!hasTool("busctl")) {
    return undefined;
  }
  const { stdout } = await host.run(["busctl", "--system", "--json=short", ...words], {
    accept: "all",
    seconds: BUS_SECONDS,
  });
  return parseJsonObject(stdout).data;
}

export async function isOnMeteredLink(host: Host): Promise<boolean> {
  const name = "org.freedesktop.NetworkManager";
  // Asking a service that is installed but not in use would start it.
  const bus = "org.freedesktop.DBus";
  const isRunning = memberAt(
    await askBus(host, ["call", bus, "/org/freedesktop/DBus", bus, "NameHasOwner", "s", name]),
    "0",
  );
  const metered =
    isRunning &&
    (await askBus(host, ["get-property", name, "/org/freedesktop/NetworkManager", name, "Metered"]));
  return METERED.some((value) => value === metered);
}

/** Who holds a lock against shutting down, and why, as in `backup (copying /home)`. */
export async function findShutdownInhibitor(host: Host): Promise<string | undefined> {
  const name = "org.freedesktop.login1";
  const locks = memberAt(
    await askBus(host, ["call", name, "/org/freedesktop/login1", `${name}.Manager`, "ListInhibitors"]),
    "0",
  );
  const rows: unknown[][] = Array.isArray(locks) ? locks : [];
  const lock = rows.find(
    ([what, , , mode]) => String(what).split(":").includes("shutdown") && String(mode).startsWith("block"),
  );
  return lock && `${lock[1]} (${lock[2]})`;
}

export async function reboot(host: Host): Promise<void> {
  await host.run(hasSystemd() ? ["systemctl", "reboot"] : ["reboot"], { outlivesUs: true });
}
