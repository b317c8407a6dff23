// systemd-networkd: systemd.network(5).

import { iniText, type NetworkManager } from "./manager.ts";
import { RESOLVED } from "./resolvers.ts";

const FOLDER = "/etc/systemd/network";

export const networkd: NetworkManager = {
  name: "networkd",
  service: "systemd-networkd",
  resolverIn: (system) => (system.hasService(RESOLVED.service) ? RESOLVED : undefined),
  configuresInterfaces: (files) => files.list(FOLDER).some((name) => name.endsWith(".network")),

  write(_, files, { match, id, ipv4, ipv6, dns, search }) {
    const fixed = [ipv4, ipv6].filter((addressing) => addressing.method === "static");
    const text = iniText([
      // A bridge or a VLAN may have its port's address, but is of another type.
      ["Match", match.by === "mac" ? { MACAddress: match.value, Type: "ether" } : { Name: match.value }],
      [
        "Network",
        {
          // Router advertisements start DHCPv6 where the network uses it.
          DHCP: ipv4.method === "automatic" ? "ipv4" : "no",
          IPv6AcceptRA: ipv6.method === "automatic" ? "yes" : "no",
          LinkLocalAddressing: ipv6.method === "off" ? "no" : undefined,
          DNS: dns.join(" "),
          Domains: search.join(" "),
        },
      ],
      ["DHCPv4", { UseDNS: dns.length > 0 && ipv4.method === "automatic" ? "no" : undefined }],
      ["IPv6AcceptRA", { UseDNS: dns.length > 0 && ipv6.method === "automatic" ? "no" : undefined }],
      ["DHCPv6", { UseDNS: dns.length > 0 && ipv6.method === "automatic" ? "no" : undefined }],
      ...fixed.map(({ address }) => ["Address", { Address: address }] as const),
      // Some hosting providers have the gateway outside the address's subnet.
      ...fixed.map(
        ({ gateway }) => ["Route", { Gateway: gateway, GatewayOnLink: gateway && "yes" }] as const,
      ),
    ]);
    // The first file that matches an interface is used. Images begin at 10, and a pattern gives way to a name.
    files.write(`${FOLDER}/${match.by === "pattern" ? "06" : "05"}-${id}.network`, text, 0o644);
  },
};
