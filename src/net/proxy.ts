import { BlockList, isIP } from "node:net";
import { InstallerError } from "../core/errors.ts";
import { bareHost, isLoopback } from "./options.ts";

/**
 * Returns the proxy for a URL, from http_proxy, https_proxy and no_proxy in either case. undici can read these
 * too, but it handles neither address ranges nor loopback.
 */
export function proxyFor(url: URL, env: NodeJS.ProcessEnv = process.env): URL | undefined {
  const lowerCaseName = `${url.protocol.replace(":", "")}_proxy`;
  const variable = [lowerCaseName, lowerCaseName.toUpperCase()].find((name) => env[name]);
  const exceptions = (env.no_proxy || env.NO_PROXY || "").toLowerCase().split(/[\s,]+/);
  if (!variable || exceptions.some((entry) => entry !== "" && matchesNoProxy(entry, url))) {
    return undefined;
  }
  const proxy = parseProxy(variable, env[variable] ?? "");
  // A proxy on another machine cannot reach this machine's loopback.
  return isLoopback(url) && !isLoopback(proxy) ? undefined : proxy;
}

/** The errors name the variable and not its value, which may hold a password. */
function parseProxy(variable: string, value: string): URL {
  const address = value.includes("://") ? value : `http://${value}`;
  if (!/^https?:/i.test(address) || !URL.canParse(address)) {
    throw new InstallerError("recipe", `${variable} is not an http:// or https:// address`);
  }
  const proxy = new URL(address);
  try {
    decodeURIComponent(proxy.username + proxy.password);
  } catch {
    throw new InstallerError("recipe", `the login in ${variable} has a stray %`, { hint: "write it as %25" });
  }
  return proxy;
}

/** An entry of no_proxy is "*", an address, a range in CIDR notation, or a domain with an optional port. */
function matchesNoProxy(entry: string, url: URL): boolean {
  const host = bareHost(url);
  const [, network = "", prefixBits] = /^(.+)\/(\d+)$/.exec(entry) ?? [];
  if (isIP(network)) {
    return isInSubnet(host, network, Number(prefixBits));
  }
  if (entry === "*" || entry === host) {
    return true;
  }

  // A leading "." or "*." makes no difference: a domain always covers its subdomains.
  const [, domain = "", port] = /^(?:\*?\.)?(.*?)(?::(\d+))?$/.exec(entry) ?? [];
  const defaultPort = url.protocol === "https:" ? "443" : "80";
  const isSamePort = !port || port === (url.port || defaultPort);
  const isSubdomain = !isIP(host) && host.endsWith(`.${domain}`);
  return isSamePort && (url.hostname === domain || isSubdomain);
}

function isInSubnet(host: string, network: string, prefixBits: number): boolean {
  const family = isIP(network) === 4 ? "ipv4" : "ipv6";
  const addressBits = family === "ipv4" ? 32 : 128;
  const subnet = new BlockList();
  subnet.addSubnet(network, Math.min(prefixBits, addressBits), family);
  return isIP(host) === isIP(network) && subnet.check(host, family);
}
