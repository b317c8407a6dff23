import type { InstallerError } from "../../core/errors.ts";
import type { Host } from "../../system/exec/host.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import type { SystemView } from "../services/manager.ts";
import type { Resolver } from "./resolvers.ts";

/** One IP version of a connection. `automatic` is DHCP for IPv4, and router advertisements for IPv6. */
export type Addressing =
  | { readonly method: "automatic" | "off" }
  | { readonly method: "static"; readonly address: string; readonly gateway?: string };

/** The settings of a wired interface. Every value has been checked, and holds no character that needs quoting. */
export interface Connection {
  /** A `pattern` is a name in which `*` stands for any text. */
  readonly match: { readonly by: "name" | "pattern" | "mac"; readonly value: string };
  /** Made from `match`, for the names of files and profiles. */
  readonly id: string;
  readonly ipv4: Addressing;
  readonly ipv6: Addressing;
  readonly dns: readonly string[];
  readonly search: readonly string[];
}

/** A system, and which of its services start at boot. */
export interface NetworkSystem extends SystemView {
  hasService(name: string): boolean;
  isEnabled(service: string): boolean;
}

/** A program that configures the network at boot. */
export interface NetworkManager {
  /** What recipes and messages call it. */
  readonly name: string;
  /** A system has the manager if it has this service. */
  readonly service: string;
  /** What keeps the system from having this connection beside the `earlier` ones, if anything. */
  problemWith?(
    system: NetworkSystem,
    connection: Connection,
    earlier: readonly Connection[],
  ): InstallerError | undefined;
  /** What takes the name servers from the manager. Without one, /etc/resolv.conf is a plain file. */
  resolverIn(system: NetworkSystem): Resolver | undefined;
  /** Its DHCP client writes the name servers of a lease over a plain /etc/resolv.conf. */
  readonly writesLeaseToResolvConf?: true;
  /** Whether it would configure any interface besides loopback, and so may compete with another manager. */
  configuresInterfaces(files: RootFiles): boolean;
  /** Writes the settings so that they prevail over any that the image has for the same interface. */
  write(host: Host, files: RootFiles, connection: Connection): void;
}

/** The text of a file of `[Section]` and `key=value` lines. An undefined value, or an empty section, is left out. */
export function iniText(
  sections: readonly (readonly [string, Record<string, string | undefined>])[],
): string {
  const paragraphs = sections.flatMap(([name, values]) => {
    const lines = Object.entries(values).flatMap(([key, value]) => (value ? `${key}=${value}\n` : []));
    return lines.length > 0 ? `[${name}]\n${lines.join("")}` : [];
  });
  return paragraphs.join("\n");
}
