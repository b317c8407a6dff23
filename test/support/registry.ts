import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { vi } from "vitest";

export async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

export function registryConfig(storage, port) {
  return JSON.stringify({
    version: "0.1",
    log: { level: "error", accesslog: { disabled: true } },
    storage: { filesystem: { rootdirectory: storage } },
    http: { addr: `127.0.0.1:${port}` },
  });
}

/** A real docker-registry on loopback, with its data in `folder`/registry. */
export async function startRegistry(folder) {
  const port = await freePort();
  const config = join(folder, "registry.yml");
  writeFileSync(config, registryConfig(join(folder, "registry"), port));
  const server = spawn("setpriv", ["--pdeathsig", "KILL", "docker-registry", "serve", config], {
    stdio: "ignore",
  });
  await vi.waitFor(() => fetch(`http://127.0.0.1:${port}/v2/`), { timeout: 30_000 });
  return {
    port,
    host: `127.0.0.1:${port}`,
    async stop() {
      server.kill();
      await once(server, "exit");
    },
  };
}

export const SKOPEO_COPY =
  "skopeo --insecure-policy copy --quiet --src-tls-verify=false --dest-tls-verify=false";
