// ifupdown, and Alpine's ifupdown-ng: interfaces(5).

import { statSync } from "node:fs";
import { InstallerError } from "../../core/errors.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import type { Addressing, Connection, NetworkManager } from "./manager.ts";
import { resolvconfIn } from "./resolvers.ts";

const INTERFACES = "/etc/network/interfaces";
const DHCP_CLIENTS = ["dhclient", "dhcpcd", "udhcpc"];
/** Only Debian's own ifupdown has one of these, and only it finds interfaces by pattern or address. */
const DEBIAN_FOLDERS = ["/lib/ifupdown", "/usr/libexec/ifupdown"];
const STANZA_START =
  /^(iface|mapping|auto|allow-\S+|rename|source|source-directory|no-auto-down|no-scripts)$/;

export const ifupdown: NetworkManager = {
  name: "ifupdown",
  service: "networking",
  resolverIn: resolvconfIn,
  writesLeaseToResolvConf: true,

  problemWith(system, { match, ipv4 }, earlier) {
    const rival = earlier.find((other) => mayCollide(other.match, match));
    if (rival) {
      return new InstallerError(
        "recipe",
        `ifupdown cannot let ${match.value} differ from ${rival.match.value}`,
        {
          hint: "name each interface, or put the steps with MAC addresses before the one with the pattern",
        },
      );
    }
    if (match.by !== "name" && !DEBIAN_FOLDERS.some((folder) => system.has(folder))) {
      return new InstallerError(
        "recipe",
        `the system's ifupdown cannot find an interface by ${match.value}`,
        {
          hint: "give the interface's name",
        },
      );
    }
    if (ipv4.method === "automatic" && !DHCP_CLIENTS.some((client) => system.hasCommand(client))) {
      return new InstallerError("content", "the system has ifupdown, but no DHCP client for it", {
        hint: "add the package isc-dhcp-client or dhcpcd-base to the image",
      });
    }
    return undefined;
  },

  configuresInterfaces: (files) =>
    settingsFiles(files).some((path) => /^\s*iface\s+(?!lo\s)/m.test(files.read(path) ?? "")),

  write(host, files, connection) {
    // ifupdown applies all stanzas of an interface, so the earlier ones have to go.
    for (const path of settingsFiles(files)) {
      const lines = files.read(path)?.split("\n") ?? [];
      if (withoutInterface(lines, connection).join() !== lines.join()) {
        files.editLines(path, (current) => withoutInterface(current, connection));
        host.warn(`the earlier settings for ${connection.match.value} in ${path} were commented out`);
      }
    }
    const hasLoopback = settingsFiles(files).some((path) => /^\s*iface\s+lo\b/m.test(files.read(path) ?? ""));
    const loopback = hasLoopback ? [] : ["", "auto lo", "iface lo inet loopback"];
    files.editLines(INTERFACES, (lines) => [...lines, ...loopback, "", ...stanzas(connection)]);
  },
};

/** `pattern` may be a plain name. */
function fits(name: string, pattern: string): boolean {
  return new RegExp(`^${pattern.replaceAll(".", "\\.").replaceAll("*", "[\\w-]*")}$`).test(name);
}

/** An interface goes to the first `auto` line that selects it, and a pattern replaces the stanzas that it fits. */
function mayCollide(first: Connection["match"], second: Connection["match"]): boolean {
  if (first.by === "pattern") {
    return second.by === "mac" || fits(second.value, first.value);
  }
  return second.by === "pattern" && fits(first.value, second.value);
}

function settingsFiles(files: RootFiles): string[] {
  const dropIns = files.list(`${INTERFACES}.d`).map((name) => `${INTERFACES}.d/${name}`);
  return [INTERFACES, ...dropIns].filter((path) =>
    statSync(files.locate(path), { throwIfNoEntry: false })?.isFile(),
  );
}

/** The word after `auto`. A pattern is mapped to the stanzas by a logical name. */
function selectorOf({ match, id }: Connection): string {
  return { name: id, pattern: `/${match.value}=${id}`, mac: `mac/${match.value}/=${id}` }[match.by];
}

function stanzas(connection: Connection): string[] {
  const { id, ipv4, ipv6, dns, search } = connection;
  const options = (values: Record<string, string | undefined>): string[] =>
    Object.entries(values).flatMap(([key, value]) => (value ? `    ${key} ${value}` : []));
  const addressOf = (addressing: Addressing): string[] =>
    addressing.method === "static"
      ? options({ address: addressing.address, gateway: addressing.gateway })
      : [];
  const disableIpv6 = "[ ! -d /proc/sys/net/ipv6 ] || echo 1 > /proc/sys/net/ipv6/conf/$IFACE/disable_ipv6";

  return [
    `auto ${selectorOf(connection)}`,
    `iface ${id} inet ${{ automatic: "dhcp", static: "static", off: "manual" }[ipv4.method]}`,
    ...addressOf(ipv4),
    ...options({
      "dns-nameservers": dns.join(" "),
      "dns-search": search.join(" "),
      "pre-up": ipv6.method === "off" ? disableIpv6 : undefined,
    }),
    // The kernel follows router advertisements without a stanza.
    ...(ipv6.method === "static" ? [`iface ${id} inet6 static`, ...addressOf(ipv6)] : []),
  ];
}

/** Comments out the stanzas of the connection's interfaces, and takes their names off the `auto` lines. */
function withoutInterface(lines: readonly string[], connection: Connection): string[] {
  const { match, id } = connection;
  const isReplaced = (name: string): boolean =>
    name === id || name === selectorOf(connection) || (name !== "lo" && fits(name, match.value));

  let isInReplacedStanza = false;
  return lines.flatMap((line) => {
    const [keyword = "", ...names] = line.trim().split(/\s+/);
    if (STANZA_START.test(keyword)) {
      isInReplacedStanza = keyword === "iface" && isReplaced(names[0] ?? "");
    }
    if (/^(auto|allow-)/.test(keyword) && names.some(isReplaced)) {
      const others = names.filter((name) => !isReplaced(name));
      return [`# ${line}`, ...(others.length > 0 ? [[keyword, ...others].join(" ")] : [])];
    }
    return isInReplacedStanza && keyword !== "" && !keyword.startsWith("#") ? `# ${line}` : line;
  });
}
