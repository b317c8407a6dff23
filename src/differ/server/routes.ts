import type { FastifyInstance, FastifyReply, FastifyRequest } from "fastify";
import { isObject } from "../../core/json.ts";
import { MiB } from "../../core/sizes.ts";
import type { Catalogue, Image, NewRelease, Release } from "./catalogue.ts";
import type { Login } from "./database-file.ts";
import { DiffCache } from "./diff-cache.ts";
import { Logins } from "./logins.ts";
import { SCHEMAS } from "./schemas.ts";

const MAX_RELEASE_BODY_BYTES = 16 * MiB;

type ImageRoute = { Params: { name: string } };

/** The original Differ leaves an empty list out of its answers. */
const unlessEmpty = <T>(items: T[]): T[] | undefined => (items.length > 0 ? items : undefined);

function withPackages(catalogue: Catalogue, release: Release): object {
  return { ...release, packages: unlessEmpty(catalogue.packages(release)) };
}

function withReleases(catalogue: Catalogue, image: Image): object {
  return { ...image, releases: unlessEmpty(catalogue.releases(image)) };
}

export function addReadRoutes(server: FastifyInstance, catalogue: Catalogue): void {
  const diffs = new DiffCache(catalogue);
  const checkImageExists = (name: string): void => void catalogue.image(name);

  server.get("/status", { schema: SCHEMAS.status }, () => ({ status: "ok" }));

  server.get("/images/", { schema: SCHEMAS.images }, () => ({
    images: catalogue.images().map((image) => withReleases(catalogue, image)),
  }));

  server.get<ImageRoute>("/images/:name", { schema: SCHEMAS.image }, ({ params }) => ({
    image: withReleases(catalogue, catalogue.image(params.name)),
  }));

  server.get<ImageRoute>("/images/:name/latest", { schema: SCHEMAS.latest }, ({ params }) => {
    const latest = catalogue.releases(catalogue.image(params.name)).at(-1);
    return { release: latest ? withPackages(catalogue, latest) : null };
  });

  server.get<{ Params: { name: string; digest: string } }>(
    "/images/:name/:digest",
    { schema: SCHEMAS.release },
    ({ params }) => {
      checkImageExists(params.name);
      return { release: withPackages(catalogue, catalogue.release(params.digest)) };
    },
  );

  server.get<ImageRoute & { Querystring: { old_digest: string; new_digest: string } }>(
    "/images/:name/diff",
    { schema: SCHEMAS.diff, preValidation: mergeBodyIntoQuery },
    async ({ params, query, socket }, reply) => {
      checkImageExists(params.name);
      const oldRelease = catalogue.release(query.old_digest);
      const newRelease = catalogue.release(query.new_digest);
      const answer = await diffs.answer(oldRelease, newRelease, () => !socket.destroyed);
      return reply.type("application/json; charset=utf-8").send(answer);
    },
  );
}

/** Clients of the original Differ send the two digests as the JSON body of a GET. */
async function mergeBodyIntoQuery({ query, body }: { query: object; body: unknown }): Promise<void> {
  if (isObject(body)) {
    Object.assign(query, body);
  }
}

export function addWriteRoutes(server: FastifyInstance, catalogue: Catalogue): void {
  const logins = new Logins();
  // As an onRequest hook, this refuses a request before its body is read.
  const requireLogin = async (request: FastifyRequest, reply: FastifyReply): Promise<unknown> => {
    const login = parseBasicLogin(request.headers.authorization ?? "");
    const verdict = login && (await logins.check(login, catalogue.storedPassword(login.user), request.ip));
    if (verdict === "good") {
      return undefined;
    }
    if (verdict === "busy") {
      return reply.code(429).header("retry-after", "1").send({ error: "too many logins are waiting" });
    }
    return reply.code(401).header("www-authenticate", 'Basic realm="Authorization Required"').send();
  };
  const guarded = { onRequest: requireLogin, bodyLimit: MAX_RELEASE_BODY_BYTES };

  server.post<{ Body: { name: string; url: string; releases?: NewRelease[] | null } }>(
    "/images/new",
    { schema: SCHEMAS.newImage, ...guarded },
    ({ body }) => {
      const added = catalogue.addImage(body.name, body.url, body.releases ?? []);
      const releases = added.releases.map((release) => withPackages(catalogue, release));
      return { image: { ...added.image, releases: unlessEmpty(releases) } };
    },
  );

  server.post<ImageRoute & { Body: NewRelease }>(
    "/images/:name/new",
    { schema: SCHEMAS.newRelease, ...guarded },
    ({ params, body }) => ({ release: withPackages(catalogue, catalogue.addRelease(params.name, body)) }),
  );
}

function parseBasicLogin(authorization: string): Login | undefined {
  const encoded = /^Basic +(\S+)$/i.exec(authorization)?.[1] ?? "";
  const decoded = Buffer.from(encoded, "base64").toString();
  const [, user, password = ""] = /^([^:]*):(.*)$/s.exec(decoded) ?? [];
  return user === undefined ? undefined : { user, password };
}
