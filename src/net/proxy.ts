import { BlockList, isIP } from "node:net";
import { InstallerError } from "../core/errors.ts";
import { bareHost, isLoopback } from "./options.ts";

/** The proxy that the usual variables name for a URL. undici's own choice knows neither address ranges nor loopback. */
export function proxyFor(url: URL, env: NodeJS.ProcessEnv = process.env): URL | undefined {
  const lower = `${url.protocol.slice(0, -1)}_proxy`;
  const name = [lower, lower.toUpperCase()].find((variable) => env[variable]);
  const exceptions = (env.no_proxy || env.NO_PROXY || "").toLowerCase().split(/[\s,]+/);
  if (!name || exceptions.some((entry) => entry !== "" && covers(entry, url))) {
    return undefined;
  }
  const text = env[name]?.includes("://") ? env[name] : `http://${env[name]}`;
  // The value is not shown, since it may hold a password.
  if (!/^https?:/i.test(text) || !URL.canParse(text)) {
    throw new InstallerError("recipe", `${name} is not an http:// or https:// address`);
  }
  const proxy = new URL(text);
  try {
    decodeURIComponent(proxy.username + proxy.password);
  } catch {
    throw new InstallerError("recipe", `the login in ${name} has a stray %`, { hint: "write it as %25" });
  }
  // Another machine's loopback is not ours.
  return isLoopback(url) && !isLoopback(proxy) ? undefined : proxy;
}

function covers(entry: string, url: URL): boolean {
  const host = bareHost(url);
  const [, network = "", bits] = /^(.+)\/(\d+)$/.exec(entry) ?? [];
  if (isIP(network)) {
    const family = isIP(network) === 4 ? "ipv4" : "ipv6";
    const range = new BlockList();
    range.addSubnet(network, Math.min(Number(bits), family === "ipv4" ? 32 : 128), family);
    return isIP(host) === isIP(network) && range.check(host, family);
  }
  if (entry === "*" || entry === host) {
    return true;
  }
  const [, name = "", port] = /^(?:\*?\.)?(.*?)(?::(\d+))?$/.exec(entry) ?? [];
  const isSamePort = !port || port === (url.port || (url.protocol === "https:" ? "443" : "80"));
  return isSamePort && (url.hostname === name || (!isIP(host) && host.endsWith(`.${name}`)));
}
