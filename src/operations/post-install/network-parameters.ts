// The parameters of the `network` operation, and the connection that they describe.

import { isIP } from "node:net";
import type { Addressing, Connection } from "../../distro/network/manager.ts";
import { NETWORK_MANAGERS } from "../../distro/network/registry.ts";
import type { Finding, ValuesOf } from "../operation.ts";

const MAC = "[0-9A-Fa-f]{2}(:[0-9A-Fa-f]{2}){5}";
const ipAddress = { type: "string", title: "an IP address", pattern: "^[0-9A-Fa-f:.]+$" } as const;

export const networkParameters = {
  type: "object",
  properties: {
    interface: {
      type: "string",
      title: 'a name such as "enp1s0", a pattern such as "e*", or a MAC address',
      pattern: `^([A-Za-z0-9_*][A-Za-z0-9_.*-]{0,14}|${MAC})$`,
      description: "The wired interface, as the new system will call it.",
    },
    ipv4: {
      type: "string",
      title: '"dhcp", "off", or an address with its prefix length, such as "192.0.2.10/24"',
      pattern: "^(dhcp|off|[0-9.]+/([1-9]|[12][0-9]|3[0-2]))$",
      description: "`dhcp` by default.",
    },
    gateway4: { ...ipAddress, description: "The router, for a static `ipv4`." },
    dns: {
      type: "array",
      items: ipAddress,
      description: "The name servers; by default those that the network offers.",
    },
    ipv6: {
      type: "string",
      title: '"auto", "off", or an address with its prefix length, such as "2001:db8::10/64"',
      pattern: "^(auto|off|[0-9A-Fa-f:.]+/([1-9][0-9]?|1[01][0-9]|12[0-8]))$",
      description: "`auto` by default, which follows the router's advertisements.",
    },
    gateway6: { ...ipAddress, description: "The router, for a static `ipv6`." },
    search: {
      type: "array",
      items: { type: "string", title: "a domain", pattern: "^[A-Za-z0-9_][A-Za-z0-9_.-]{0,252}$" },
      description: "The domains in which to look for short names.",
    },
    manager: {
      type: "string",
      enum: NETWORK_MANAGERS.map(({ name }) => name),
      description:
        "By default the first of these that is enabled in the system, or else the first that it has.",
    },
  },
  required: ["interface"],
  additionalProperties: false,
} as const;

export type NetworkParams = ValuesOf<typeof networkParameters>;

export function connectionOf(params: NetworkParams): Connection {
  const { ipv4 = "dhcp", ipv6 = "auto", dns = [], search = [] } = params;
  return {
    ...matchOf(params.interface),
    ipv4: addressingOf(ipv4, params.gateway4),
    ipv6: addressingOf(ipv6, params.gateway6),
    dns,
    search,
  };
}

function matchOf(text: string): Pick<Connection, "match" | "id"> {
  if (text.includes(":")) {
    const value = text.toLowerCase();
    return { match: { by: "mac", value }, id: `mac${value.replaceAll(":", "")}` };
  }
  if (text.includes("*")) {
    return { match: { by: "pattern", value: text }, id: `any-${text.replace(/[*.]/g, "_")}` };
  }
  return { match: { by: "name", value: text }, id: text };
}

function addressingOf(text: string, gateway: string | undefined): Addressing {
  if (text.includes("/")) {
    return { method: "static", address: text, gateway };
  }
  return { method: text === "off" ? "off" : "automatic" };
}

export function checkNetworkParams(params: NetworkParams): Finding<NetworkParams>[] {
  const connection = connectionOf(params);
  const { match, ipv4, ipv6, dns } = connection;
  const findings = ([4, 6] as const).flatMap((version) => checkIpVersion(version, params, connection));

  for (const address of dns.filter((text) => isIP(text) === 0)) {
    findings.push({ parameter: "dns", message: `${address} is not an IP address` });
  }
  if (match.by === "pattern" && [ipv4, ipv6].some(({ method }) => method === "static")) {
    const message = "every interface that matches gets the same address";
    findings.push({ parameter: "interface", message, warning: true });
  }
  return findings;
}

function checkIpVersion(
  version: 4 | 6,
  params: NetworkParams,
  connection: Connection,
): Finding<NetworkParams>[] {
  const addressKey = `ipv${version}` as const;
  const gatewayKey = `gateway${version}` as const;
  const addressing = connection[addressKey];
  const gateway = params[gatewayKey];
  const findings: Finding<NetworkParams>[] = [];

  const address = addressing.method === "static" ? addressing.address.replace(/\/.*/, "") : undefined;
  for (const [parameter, text] of [
    [addressKey, address],
    [gatewayKey, gateway],
  ] as const) {
    if (text !== undefined && isIP(text) !== version) {
      findings.push({ parameter, message: `${text} is not an IPv${version} address` });
    }
  }
  if (gateway !== undefined && address === undefined) {
    findings.push({ parameter: gatewayKey, message: `needs a static address in "${addressKey}"` });
  }
  const unreachable = connection.dns.find((server) => isIP(server) === version);
  if (addressing.method === "off" && unreachable) {
    findings.push({
      parameter: "dns",
      message: `${unreachable} cannot be reached while "${addressKey}" is off`,
    });
  }
  return findings;
}
