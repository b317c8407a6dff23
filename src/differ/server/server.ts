// The Differ HTTP server. Fastify is set up to treat requests as the original does, which is written in Go
// with Gin.

import swagger from "@fastify/swagger";
import { type FastifyError, type FastifyInstance, type FastifyReply, fastify } from "fastify";
import { version } from "../../../package.json";
import { messageOf } from "../../core/errors.ts";
import { isObject } from "../../core/json.ts";
import { KiB } from "../../core/sizes.ts";
import { BadRequest, type Catalogue } from "./catalogue.ts";
import { addReadRoutes, addWriteRoutes } from "./routes.ts";

/** Without a login, a body holds two digests at most. */
const MAX_BODY_BYTES = 16 * KiB;
const HEADERS_TIMEOUT_MS = 10_000;
/** For a client that neither sends nor reads. */
const SILENCE_TIMEOUT_MS = 30_000;
const TIMEOUT_CHECK_INTERVAL_MS = 1000;
const REQUEST_TIMEOUT_MS = 120_000;
const CLOSE_TIMEOUT_MS = 30_000;
const IDLE_CHECK_INTERVAL_MS = 50;
/** Deep enough for the most nested body: an image, with its releases, with their packages. */
const MAX_KEY_DEPTH = 5;

export async function makeServer(
  catalogue: Catalogue,
  isWritable: boolean,
  onFault: (message: string) => void,
): Promise<FastifyInstance> {
  const server = fastify({
    bodyLimit: MAX_BODY_BYTES,
    requestTimeout: REQUEST_TIMEOUT_MS,
    connectionTimeout: SILENCE_TIMEOUT_MS,
    keepAliveTimeout: SILENCE_TIMEOUT_MS,
    http: { headersTimeout: HEADERS_TIMEOUT_MS, connectionsCheckingInterval: TIMEOUT_CHECK_INTERVAL_MS },
    routerOptions: { maxParamLength: 4096 },
    ajv: { customOptions: { coerceTypes: false } },
    frameworkErrors: (error, _, reply) =>
      void (reply as FastifyReply).code(400).send({ error: error.message }),
  });
  configureRequestParsing(server);
  server.setErrorHandler((error: FastifyError, request, reply) => {
    const status = error.statusCode ?? 500;
    if (status >= 500) {
      onFault(`${request.method} ${request.url}: ${error.message}`);
    }
    return reply.code(status).send({ error: error.message });
  });
  configureNotFound(server);

  await server.register(swagger, {
    openapi: {
      info: { title: "Differ", version },
      components: { securitySchemes: { basic: { type: "http", scheme: "basic" } } },
    },
  });
  addReadRoutes(server, catalogue);
  if (isWritable) {
    addWriteRoutes(server, catalogue);
  }
  server.get("/openapi.json", { schema: { hide: true } }, () => server.swagger());
  return server;
}

/** The original Differ reads JSON from any request, a GET too, whatever its Content-Type says. */
function configureRequestParsing(server: FastifyInstance): void {
  server.addHttpMethod("GET", { hasBody: true, overrideExisting: true });
  server.addHook("onRequest", (request, reply, done) => {
    delete request.raw.headers["content-type"];
    // Fastify's router matches /images/NAME/ to the route for a release, with an empty digest.
    if (!request.is404 && Object.values(request.params ?? {}).includes("")) {
      reply.callNotFound();
    } else {
      done();
    }
  });

  server.removeAllContentTypeParsers();
  server.addContentTypeParser(
    "*",
    { parseAs: "string" },
    async (request: { is404: boolean }, body: string | Buffer) =>
      request.is404 || body.length === 0 ? undefined : parseBody(body.toString()),
  );
}

/** Like Gin, redirects a path that differs from a route only by a trailing slash. */
function configureNotFound(server: FastifyInstance): void {
  server.setNotFoundHandler(({ method, url }, reply) => {
    const [, path = "", query = ""] = /^([^?]*)(.*)$/s.exec(url) ?? [];
    const corrected = path.endsWith("/") ? path.slice(0, -1) : `${path}/`;
    // A client would read a location that starts with two slashes as another host.
    const isLocalPath = /^\/\w/.test(corrected);
    if (isLocalPath && server.findRoute({ method, url: corrected })) {
      return reply.redirect(corrected + query, method === "GET" ? 301 : 307);
    }
    return reply.code(404).type("text/plain").send("404 page not found");
  });
}

/** Stops taking requests, and gives those in progress a limited time to finish. */
export async function closeServer(server: FastifyInstance): Promise<void> {
  const idleCloser = setInterval(() => server.server.closeIdleConnections(), IDLE_CHECK_INTERVAL_MS);
  const deadline = setTimeout(() => server.server.closeAllConnections(), CLOSE_TIMEOUT_MS);
  await server.close().finally(() => {
    clearInterval(idleCloser);
    clearTimeout(deadline);
  });
}

function parseBody(text: string): unknown {
  try {
    return withLowerCaseKeys(JSON.parse(text.replace(/^\ufeff/, "")), 0);
  } catch (error) {
    throw new BadRequest(`the body is not JSON: ${messageOf(error)}`);
  }
}

/**
 * Go's JSON decoder ignores the case of keys, so clients may send them in any case. `__proto__` is dropped.
 */
function withLowerCaseKeys(value: unknown, depth: number): unknown {
  if (depth > MAX_KEY_DEPTH) {
    return value;
  }
  if (Array.isArray(value)) {
    return value.map((item) => withLowerCaseKeys(item, depth + 1));
  }
  if (!isObject(value)) {
    return value;
  }
  const entries = Object.entries(value)
    .filter(([key]) => key.toLowerCase() !== "__proto__")
    .map(([key, item]) => [key.toLowerCase(), withLowerCaseKeys(item, depth + 1)]);
  return Object.fromEntries(entries);
}
