import { setImmediate as nextTurn } from "node:timers/promises";
import type { FastifyInstance, FastifyReply, FastifyRequest } from "fastify";
import { isObject } from "../../core/json.ts";
import { MiB } from "../../core/sizes.ts";
import { CHANGE_KINDS, diffPackages } from "../diff.ts";
import type { Catalogue, Image, NewRelease, Release } from "./catalogue.ts";
import { isPassword } from "./passwords.ts";
import { SCHEMAS } from "./schemas.ts";

const CACHE_BYTES = 32 * MiB;

type Named = { Params: { name: string } };

/** Differ leaves an empty list out. */
const unlessEmpty = <T>(items: T[]): T[] | undefined => (items.length > 0 ? items : undefined);

export function addRoutes(server: FastifyInstance, catalogue: Catalogue, isWritable: boolean): void {
  const whole = (release: Release): object => ({
    ...release,
    packages: unlessEmpty(catalogue.packages(release)),
  });
  const listed = (image: Image): object => ({ ...image, releases: unlessEmpty(catalogue.releases(image)) });
  const diffOf = cachedDiffs(catalogue);

  server.get("/status", { schema: SCHEMAS.status }, () => ({ status: "ok" }));
  server.get("/images/", { schema: SCHEMAS.images }, () => ({ images: catalogue.images().map(listed) }));
  server.get<Named>("/images/:name", { schema: SCHEMAS.image }, ({ params }) => ({
    image: listed(catalogue.image(params.name)),
  }));
  server.get<Named>("/images/:name/latest", { schema: SCHEMAS.latest }, ({ params }) => {
    const latest = catalogue.releases(catalogue.image(params.name)).at(-1);
    return { release: latest ? whole(latest) : null };
  });
  server.get<{ Params: { name: string; digest: string } }>(
    "/images/:name/:digest",
    { schema: SCHEMAS.release },
    ({ params }) => {
      catalogue.image(params.name);
      return { release: whole(catalogue.release(params.digest)) };
    },
  );
  server.get<Named & { Querystring: { old_digest: string; new_digest: string } }>(
    "/images/:name/diff",
    {
      schema: SCHEMAS.diff,
      preValidation: async (request) =>
        void Object.assign(request.query, isObject(request.body) && request.body),
    },
    async ({ params, query, socket }, reply) => {
      catalogue.image(params.name);
      const [old, now] = [catalogue.release(query.old_digest), catalogue.release(query.new_digest)];
      const answer = await diffOf(old, now, () => !socket.destroyed);
      return reply.type("application/json; charset=utf-8").send(answer);
    },
  );
  if (!isWritable) {
    return;
  }

  // Before the body is read.
  const onRequest = async (request: FastifyRequest, reply: FastifyReply): Promise<unknown> => {
    const login = Buffer.from(
      /^Basic +(\S+)$/i.exec(request.headers.authorization ?? "")?.[1] ?? "",
      "base64",
    ).toString();
    const [, user, password = ""] = /^([^:]*):(.*)$/s.exec(login) ?? [];
    if (user !== undefined && (await isPassword(password, catalogue.storedPassword(user)))) {
      return undefined;
    }
    return reply.code(401).header("www-authenticate", 'Basic realm="Authorization Required"').send();
  };
  server.post<{ Body: { name: string; url: string; releases?: NewRelease[] | null } }>(
    "/images/new",
    { schema: SCHEMAS.newImage, onRequest },
    ({ body }) => {
      const { image, releases } = catalogue.addImage(body.name, body.url, body.releases ?? []);
      return { image: { ...image, releases: unlessEmpty(releases.map(whole)) } };
    },
  );
  server.post<Named & { Body: NewRelease }>(
    "/images/:name/new",
    { schema: SCHEMAS.newRelease, onRequest },
    ({ params, body }) => ({
      release: whole(catalogue.addRelease(params.name, body)),
    }),
  );
}

/** A release never changes, and every machine on one asks the same. The least recently used answers go first. */
function cachedDiffs(
  catalogue: Catalogue,
): (old: Release, now: Release, isWanted: () => boolean) => Promise<Buffer | undefined> {
  const cache = new Map<string, Buffer>();
  let bytes = 0;
  let queue = Promise.resolve();
  const compute = (old: Release, now: Release): Buffer => {
    const diff = diffPackages(catalogue.packages(old), catalogue.packages(now));
    // Differ's README calls it old_version, and its code previous_version.
    const lists = CHANGE_KINDS.map((kind) => [
      kind,
      diff[kind].map((change) => ({ ...change, old_version: change.previous_version })),
    ]);
    return Buffer.from(
      JSON.stringify({ _new_digest: now.digest, _old_digest: old.digest, ...Object.fromEntries(lists) }),
    );
  };
  return async (old, now, isWanted) => {
    const key = `${old.id} ${now.id}`;
    if (!cache.has(key)) {
      // One for each turn of the event loop: Node accepts one connection a turn, so long turns starve new clients.
      queue = queue.then(() => nextTurn());
      await queue;
      if (!isWanted()) {
        return undefined;
      }
    }
    const answer = cache.get(key) ?? compute(old, now);
    if (!cache.delete(key)) {
      bytes += answer.length;
    }
    cache.set(key, answer);
    for (const [oldest, { length }] of cache) {
      if (bytes <= CACHE_BYTES) {
        break;
      }
      cache.delete(oldest);
      bytes -= length;
    }
    return answer;
  };
}
