import { once } from "node:events";
import { connect } from "node:net";
import { expect, test } from "vitest";
import { ALL } from "../support/capabilities.ts";
import { useDiffer } from "../support/differ.ts";

const server = useDiffer();
const HEADERS = "GET /status HTTP/1.1\r\nHost: differ\r\n";
const WITH_BODY = `${HEADERS}Content-Length: 1000\r\n\r\n`;

/** Sends `start`, and then `drip` every second. Returns the seconds until the server hangs up. */
async function secondsUntilClosed(start, drip) {
  const { hostname, port } = new URL(server.url);
  const socket = connect(Number(port), hostname).resume();
  await once(socket, "connect");
  const began = performance.now();
  socket.on("error", () => {}).write(start);
  const dripping = setInterval(() => socket.write(drip), 1000);
  await new Promise((resolve) => socket.on("close", resolve));
  clearInterval(dripping);
  return (performance.now() - began) / 1000;
}

const CLIENTS = [
  ["sends nothing", 10, "", ""],
  ["drips its headers", 10, HEADERS, "a"],
  ["stops in its body", 30, WITH_BODY, ""],
  ["drips its body", 120, WITH_BODY, " "],
  ["stays after its answer", 30, `${HEADERS}\r\n`, ""],
].filter(([, limit]) => ALL || limit === 10);

test.concurrent.for(CLIENTS)(
  "a client that %s is dropped after %d s",
  { timeout: 150_000 },
  async ([, limit, start, drip]) => {
    const seconds = await secondsUntilClosed(start, drip);
    expect(seconds).toBeGreaterThan(limit - 1);
    expect(seconds).toBeLessThan(limit + 5);
    expect(await server.get("/status")).toEqual({ status: "ok" });
  },
);
