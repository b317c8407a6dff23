import { InstallerError } from "../../core/errors.ts";
import { listOf } from "../../core/suggest.ts";
import type { Connection, NetworkManager, NetworkSystem } from "../../distro/network/manager.ts";
import { NETWORK_MANAGERS, networkManagerOf } from "../../distro/network/registry.ts";
import { linkResolvConf, type Resolver, writeResolvConf } from "../../distro/network/resolvers.ts";
import type { ServiceManager, SystemView } from "../../distro/services/manager.ts";
import { noServiceManager, serviceManagerOf } from "../../distro/services/registry.ts";
import { viewOfRoot } from "../../sources/index/system-files.ts";
import { definePostOperation } from "../operation.ts";
import {
  checkNetworkParams,
  connectionOf,
  type NetworkParams,
  networkParameters,
} from "./network-parameters.ts";
import { checkEachRoot, checkOutlastsAbSetup, type PlannedSystem } from "./planned-system.ts";

/** How a step is carried out in one system. */
interface Choice {
  readonly services: ServiceManager;
  readonly system: NetworkSystem;
  readonly manager: NetworkManager;
  readonly resolver?: Resolver;
}

export const network = definePostOperation({
  name: "network",
  description:
    "Configures a wired interface, and enables the program that brings it up. Use a step for each interface. " +
    "[The network](#the-network) says which files are written, and how name servers are set.",
  parameters: networkParameters,
  check: checkNetworkParams,
  changes: "configures the network",
  async plan(params, context) {
    checkOutlastsAbSetup(context);
    const { dns, ipv4, ipv6 } = connectionOf(params);
    const isStaticOnly =
      ipv4.method !== "automatic" && [ipv4, ipv6].some(({ method }) => method === "static");
    if (isStaticOnly && dns.length === 0 && context.earlier.length === 0) {
      context.warn('without "dns", a static address may leave the system with no name servers');
    }
    if (context.system) {
      await checkEachRoot(context, (system) => {
        const choice = choose(system, params, context.earlier, system);
        return choice instanceof InstallerError ? [choice] : [];
      });
    }
  },
  async apply(params, { host, target, earlier }) {
    const { files } = target;
    const choice = choose(viewOfRoot(files), params, earlier);
    if (choice instanceof InstallerError) {
      throw choice;
    }
    const { services, system, manager, resolver } = choice;
    const connection = connectionOf(params);

    manager.write(host, files, connection);
    for (const service of [manager.service, ...(resolver?.service ? [resolver.service] : [])]) {
      await services.change(host, target, "enable", service);
    }
    if (resolver) {
      linkResolvConf(files, resolver);
    } else {
      const connections = [...earlier, params].map(connectionOf);
      const all = (key: "dns" | "search"): string[] => connections.flatMap((each) => each[key]);
      writeResolvConf(files, all("dns"), all("search"));
      if (
        manager.writesLeaseToResolvConf &&
        connection.ipv4.method === "automatic" &&
        all("dns").length > 0
      ) {
        host.warn('the name servers of a DHCP lease will replace "dns", since the system has no resolvconf');
      }
    }

    for (const other of NETWORK_MANAGERS) {
      if (other !== manager && system.isEnabled(other.service) && other.configuresInterfaces(files)) {
        host.warn(
          `${other.name} is enabled too, and may compete with ${manager.name} for ${params.interface}; ` +
            `a service step can disable ${other.service}`,
        );
      }
    }
  },
});

/** Returns the problem if the system cannot have the connection. `planned` tells what earlier steps enable. */
function choose(
  view: SystemView,
  params: NetworkParams,
  earlier: readonly NetworkParams[],
  planned?: PlannedSystem,
): Choice | InstallerError {
  const services = serviceManagerOf(view);
  if (!services) {
    return noServiceManager();
  }
  const system: NetworkSystem = {
    has: (path) => view.has(path),
    hasCommand: (name) => view.hasCommand(name),
    hasService: (name) => services.hasService(view, name),
    isEnabled: (name) =>
      planned?.enables((other) => services.fullName(other) === services.fullName(name)) ??
      services.isEnabled(view, name),
  };

  const wanted = [...earlier, params].findLast((step) => step.manager)?.manager;
  const manager = networkManagerOf(system, wanted);
  if (!manager) {
    const names = wanted ? [wanted] : NETWORK_MANAGERS.map(({ name }) => name);
    return new InstallerError("content", `the system has no ${listOf(names, "or")}`, {
      hint: "add the package of a network manager to the image",
    });
  }
  const choice = { services, system, manager, resolver: manager.resolverIn(system) };
  const connection = connectionOf(params);
  return (
    manager.problemWith?.(system, connection, earlier.map(connectionOf)) ??
    nameServerProblem(choice, connection, earlier) ??
    choice
  );
}

function nameServerProblem(
  { manager, resolver }: Choice,
  { ipv4, ipv6, dns }: Connection,
  earlier: readonly NetworkParams[],
): InstallerError | undefined {
  const reliesOnNetwork =
    ipv4.method === "automatic" || (ipv4.method === "off" && ipv6.method === "automatic");
  const isServed = resolver !== undefined || (manager.writesLeaseToResolvConf && ipv4.method === "automatic");
  if (!reliesOnNetwork || isServed || dns.length > 0 || earlier.some((step) => step.dns?.length)) {
    return undefined;
  }
  const message = `nothing in the system would put the name servers that ${manager.name} learns into /etc/resolv.conf`;
  return new InstallerError("content", message, {
    hint: 'give "dns", or add the package systemd-resolved to the image and use networkd',
  });
}
