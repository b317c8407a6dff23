import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { pipeline } from "node:stream/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { sh } from "./measure.js";

async function listen(server) {
  await once(server.listen(0, "127.0.0.1").unref(), "listening");
  return server.address().port;
}

/** docker-registry on loopback, until this process ends. Gives its port. */
export async function startRegistry(storage, folder) {
  const placeholder = createServer();
  const port = await listen(placeholder);
  await once(placeholder.close(), "close");
  const config = join(folder, "registry.yml");
  const log = { level: "error", accesslog: { disabled: true } };
  writeFileSync(
    config,
    JSON.stringify({
      version: "0.1",
      log,
      storage: { filesystem: { rootdirectory: storage } },
      http: { addr: `127.0.0.1:${port}` },
    }),
  );
  spawn("setpriv", ["--pdeathsig", "KILL", "docker-registry", "serve", config], { stdio: "ignore" }).unref();
  for (let tries = 0; tries < 300; tries++, await sleep(100)) {
    if (await fetch(`http://127.0.0.1:${port}/v2/`).catch(() => {})) {
      return port;
    }
  }
  throw new Error("docker-registry did not start");
}

/** Copies `LAYOUT:TAG` to a registry on loopback. */
export const push = (from, to) =>
  sh('skopeo --insecure-policy copy --quiet --dest-tls-verify=false "oci:$1" "docker://$2"', from, to);

/** A link to a port, whose connections share `bytesPerSecond`. Idle time is lost, as on a wire. Gives its own port. */
export function throttle(port, bytesPerSecond) {
  const QUEUE_MS = 20;
  let freeAt = 0;
  async function* paced(chunks) {
    for await (const chunk of chunks) {
      freeAt = Math.max(freeAt, performance.now() - QUEUE_MS) + (1000 * chunk.length) / bytesPerSecond;
      await sleep(freeAt - performance.now());
      yield chunk;
    }
  }
  return listen(
    createServer({ noDelay: true, allowHalfOpen: true }, (client) => {
      const server = connect({ port, host: "127.0.0.1", noDelay: true, allowHalfOpen: true });
      for (const flow of [pipeline(client, server), pipeline(server, paced, client)]) {
        flow.catch(() => {});
      }
    }),
  );
}
