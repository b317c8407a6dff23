import swagger from "@fastify/swagger";
import { type FastifyError, type FastifyInstance, type FastifyReply, fastify } from "fastify";
import { version } from "../../../package.json";
import { messageOf } from "../../core/errors.ts";
import { isObject } from "../../core/json.ts";
import { MiB } from "../../core/sizes.ts";
import { BadRequest, type Catalogue } from "./catalogue.ts";
import { addRoutes } from "./routes.ts";

const BODY_LIMIT = 16 * MiB;
const REQUEST_MS = 120_000;
const CLOSING_MS = 30_000;
/** A release inside an image, and its packages. */
const DEEPEST_KEY = 5;

export async function makeServer(
  catalogue: Catalogue,
  isWritable: boolean,
  onFault: (message: string) => void,
): Promise<FastifyInstance> {
  const server = fastify({
    bodyLimit: BODY_LIMIT,
    requestTimeout: REQUEST_MS,
    routerOptions: { maxParamLength: 4096 },
    ajv: { customOptions: { coerceTypes: false } },
    frameworkErrors: (error, _, reply) =>
      void (reply as FastifyReply).code(400).send({ error: error.message }),
  });
  // Differ reads JSON from any request, a GET too, whatever its Content-Type says.
  server.addHttpMethod("GET", { hasBody: true, overrideExisting: true });
  server.addHook("onRequest", (request, reply, done) => {
    delete request.raw.headers["content-type"];
    // The router would take the slash in /images/NAME/ for an empty digest.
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
  server.setErrorHandler((error: FastifyError, request, reply) => {
    const status = error.statusCode ?? 500;
    if (status >= 500) {
      onFault(`${request.method} ${request.url}: ${error.message}`);
    }
    return reply.code(status).send({ error: error.message });
  });
  server.setNotFoundHandler(({ method, url }, reply) => {
    const [, path = "", query = ""] = /^([^?]*)(.*)$/s.exec(url) ?? [];
    const other = path.endsWith("/") ? path.slice(0, -1) : `${path}/`;
    if (/^\/\w/.test(other) && server.findRoute({ method, url: other })) {
      return reply.redirect(other + query, method === "GET" ? 301 : 307);
    }
    return reply.code(404).type("text/plain").send("404 page not found");
  });
  await server.register(swagger, {
    openapi: {
      info: { title: "Differ", version },
      components: { securitySchemes: { basic: { type: "http", scheme: "basic" } } },
    },
  });
  addRoutes(server, catalogue, isWritable);
  server.get("/openapi.json", { schema: { hide: true } }, () => server.swagger());
  return server;
}

/** Takes no new request, and lets those that are open end. */
export async function closeServer(server: FastifyInstance): Promise<void> {
  const sweeper = setInterval(() => server.server.closeIdleConnections(), 50);
  const deadline = setTimeout(() => server.server.closeAllConnections(), CLOSING_MS);
  await server.close().finally(() => {
    clearInterval(sweeper);
    clearTimeout(deadline);
  });
}

/** Go matches keys in any case. */
function parseBody(text: string): unknown {
  const folded = (value: unknown, depth: number): unknown => {
    if (depth > DEEPEST_KEY) {
      return value;
    }
    if (Array.isArray(value)) {
      return value.map((item) => folded(item, depth + 1));
    }
    if (!isObject(value)) {
      return value;
    }
    return Object.fromEntries(
      Object.entries(value).flatMap(([key, item]) =>
        key.toLowerCase() === "__proto__" ? [] : [[key.toLowerCase(), folded(item, depth + 1)]],
      ),
    );
  };
  try {
    return folded(JSON.parse(text.replace(/^\ufeff/, "")), 0);
  } catch (error) {
    throw new BadRequest(`the body is not JSON: ${messageOf(error)}`);
  }
}
