import { ifupdown } from "./ifupdown.ts";
import type { NetworkManager, NetworkSystem } from "./manager.ts";
import { networkManager } from "./network-manager.ts";
import { networkd } from "./networkd.ts";

/** In the order of preference. networkd is last, because it comes with systemd whether it was wanted or not. */
export const NETWORK_MANAGERS: readonly NetworkManager[] = [networkManager, ifupdown, networkd];

/** The manager of this name, or else the one that the system has enabled, or else any that it has. */
export function networkManagerOf(
  system: NetworkSystem,
  name: string | undefined,
): NetworkManager | undefined {
  const present = NETWORK_MANAGERS.filter(({ service }) => system.hasService(service));
  if (name !== undefined) {
    return present.find((manager) => manager.name === name);
  }
  return present.find(({ service }) => system.isEnabled(service)) ?? present[0];
}
