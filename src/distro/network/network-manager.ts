// NetworkManager: nm-settings-keyfile(5).

import { randomUUID } from "node:crypto";
import { isIP } from "node:net";
import { type Addressing, type Connection, iniText, type NetworkManager } from "./manager.ts";
import { RESOLVED, resolvconfIn } from "./resolvers.ts";

/** The value of `multi-connect` with which a profile may be active on several interfaces. */
const MULTIPLE = "3";

export const networkManager: NetworkManager = {
  name: "NetworkManager",
  service: "NetworkManager",
  resolverIn: (system) =>
    system.isEnabled(RESOLVED.service)
      ? RESOLVED
      : (resolvconfIn(system) ?? { link: "/run/NetworkManager/resolv.conf" }),
  // It runs DHCP on every wired interface that has no profile.
  configuresInterfaces: () => true,

  write(_, files, connection) {
    const { match, id, ipv4, ipv6 } = connection;
    const valueIf = (by: typeof match.by): string | undefined => (match.by === by ? match.value : undefined);
    const text = iniText([
      [
        "connection",
        {
          id,
          uuid: randomUUID(),
          type: "ethernet",
          "interface-name": valueIf("name"),
          // The image's profiles have 0 by default, and a pattern gives way to a name.
          "autoconnect-priority": match.by === "pattern" ? "90" : "100",
          "multi-connect": match.by === "pattern" ? MULTIPLE : undefined,
        },
      ],
      ["ethernet", { "mac-address": valueIf("mac") }],
      ["match", { "interface-name": valueIf("pattern") }],
      ["ipv4", ipSettings(4, ipv4, connection)],
      ["ipv6", ipSettings(6, ipv6, connection)],
    ]);
    // NetworkManager ignores a profile that others can read.
    files.write(`/etc/NetworkManager/system-connections/${id}.nmconnection`, text, 0o600);
  },
};

function ipSettings(
  version: number,
  addressing: Addressing,
  { dns, search }: Connection,
): Record<string, string | undefined> {
  if (addressing.method === "off") {
    return { method: "disabled" };
  }
  const names = {
    dns: dns.filter((address) => isIP(address) === version).join(";"),
    "dns-search": search.join(";"),
  };
  if (addressing.method === "static") {
    return { method: "manual", address1: addressing.address, gateway: addressing.gateway, ...names };
  }
  return { method: "auto", "ignore-auto-dns": dns.length > 0 ? "true" : undefined, ...names };
}
