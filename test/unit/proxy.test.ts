import { expect, test } from "vitest";
import { proxyFor } from "../../src/net/proxy.ts";

test.for([
  ["https://registry.example", "", true],
  ["https://registry.example", "*", false],
  ["https://a.registry.example", "other.test, registry.example", false],
  ["https://a.registry.example", ".REGISTRY.example", false],
  ["https://myregistry.example", "registry.example", true],
  ["https://registry.example:5000", "registry.example:5000", false],
  ["https://registry.example", "registry.example:5000", true],
  ["https://10.1.2.3", "10.0.0.0/8", false],
  ["https://11.1.2.3", "10.0.0.0/8,fd00::/8,2.3", true],
  ["https://[fd00::1]:5000", "fd00::/8", false],
  ["https://[fd00::1]", "fd00::1", false],
  ["https://localhost:5000", "", false],
  ["http://registry.example", "", false],
])("%s with NO_PROXY=%s goes through HTTPS_PROXY: %s", ([url, NO_PROXY, isProxied]) => {
  const proxy = proxyFor(new URL(url), { HTTPS_PROXY: "proxy.example:3128", NO_PROXY });
  expect(proxy?.href).toBe(isProxied ? "http://proxy.example:3128/" : undefined);
});

test("a proxy that is not understood is refused, without showing its password", () => {
  expect(() =>
    proxyFor(new URL("https://registry.example"), { https_proxy: "socks5://me:hunter2@proxy" }),
  ).toThrow(/^https_proxy is not an http:\/\/ or https:\/\/ address$/);
});
