// The requests to one repository of a registry: their address, their login and their retries.

import { collectDocument } from "../../core/documents.ts";
import { lacksTls } from "../../net/certificates.ts";
import { HttpClient, type HttpReply, type HttpRequest } from "../../net/http.ts";
import { isLoopback, type SourceOptions } from "../../net/options.ts";
import { proxyFor } from "../../net/proxy.ts";
import type { Host } from "../../system/exec/host.ts";
import { DigestCheck } from "../digest.ts";
import { MEDIA_TYPES, mediaTypeOf } from "../manifest.ts";
import { DIGEST, DOCKER_HUB, type RegistryReference } from "../reference.ts";
import { Authorizer } from "./authorizer.ts";

const MAX_WARNINGS = 10;
/** Tokens expire, so any request may get a 401. So may its repeat, if that took another request's old token. */
const MAX_RENEWALS = 2;
/** For one request, from all the servers that it is redirected through. */
const MAX_CHALLENGES = 6;
const ACCEPT = Object.values(MEDIA_TYPES).join(", ");

/** A manifest or an index, as a registry sent it. */
export interface RegistryDocument {
  readonly bytes: Buffer;
  /** The URL of the next page, if the list is paginated. */
  readonly nextPage?: string;
  readonly etag?: string;
}

export class RegistryClient {
  readonly http: HttpClient;
  readonly #host: Host;
  readonly #reference: RegistryReference;
  readonly #options: SourceOptions;
  readonly #authorizer: Authorizer;
  /** By origin, for the servers that the registry has redirected to, and that asked for a login of their own. */
  readonly #otherAuthorizers = new Map<string, Authorizer>();
  readonly #base: URL;
  readonly #warnings = new Set<string>();

  constructor(host: Host, reference: RegistryReference, options: SourceOptions) {
    const server = reference.registry === DOCKER_HUB ? "registry-1.docker.io" : reference.registry;
    this.#host = host;
    this.#reference = reference;
    this.#options = options;
    this.http = new HttpClient(host, options);
    this.#authorizer = new Authorizer(host, this.http, reference, options.authfile);
    this.#base = new URL(`${options.plainHttp ? "http" : "https"}://${server}/v2/${reference.repository}/`);
  }

  /** Falls back to HTTP for a registry without TLS that is marked as insecure, or is on loopback. */
  async chooseProtocol(): Promise<void> {
    const base = this.#base;
    if (base.protocol !== "https:" || !(isLoopback(base) || this.#options.insecure)) {
      return;
    }
    // Behind a proxy, only a request can tell. With a proxy for plain HTTP alone, HTTPS may not get through at all.
    const plainBase = new URL(base.href.replace(/^https/, "http"));
    const isBehindProxy = this.#options.insecure && (proxyFor(base) ?? proxyFor(plainBase));
    const hasNoTls = isBehindProxy
      ? !(await this.#answers())
      : await lacksTls(base, this.http.timeoutSeconds, this.#host.signal);
    if (hasNoTls) {
      base.protocol = "http:";
    }
  }

  async #answers(): Promise<boolean> {
    const reply = await this.http.fetch(new URL("/v2/", this.#base), {}).catch(() => undefined);
    reply?.discard();
    return reply !== undefined;
  }

  /** From here on, tokens are asked for with the right to push. */
  beginPushing(): void {
    this.#authorizer.beginPushing();
  }

  /** Throws unless the registry answers with a success or with one of `otherStatuses`. */
  async putManifest(
    tagOrDigest: string,
    bytes: Buffer,
    { headers = {}, otherStatuses = [] }: { headers?: HttpRequest["headers"]; otherStatuses?: number[] } = {},
  ): Promise<void> {
    const query = {
      method: "PUT",
      headers: { "content-type": mediaTypeOf(bytes), ...headers },
      body: bytes,
    } as const;
    const reply = await this.withRetries(() =>
      this.requestExpecting(`manifests/${tagOrDigest}`, query, [200, 201, ...otherStatuses]),
    );
    reply.discard();
  }

  /** Returns undefined if the registry answers with one of `absentStatuses`. */
  fetchDocument(
    path: string,
    absentStatuses: readonly number[],
    maxRetries?: number,
  ): Promise<RegistryDocument | undefined> {
    return this.withRetries(async () => {
      const reply = await this.requestExpecting(path, { headers: { accept: ACCEPT } }, [
        200,
        ...absentStatuses,
      ]);
      if (reply.status !== 200) {
        reply.discard();
        return undefined;
      }
      const bytes = await collectDocument(reply.body, "the manifest");
      const digest = expectedDigest(path, reply);
      if (digest) {
        new DigestCheck({ digest }).update(bytes).finish("the manifest");
      }
      return { bytes, nextPage: this.#nextPage(reply), etag: reply.header("etag") };
    }, maxRetries);
  }

  /** Reads the Link header. A page on another server is ignored, since requests carry this registry's login. */
  #nextPage(reply: HttpReply): string | undefined {
    const link = /<([^>]+)>\s*;\s*rel="?next/.exec(reply.header("link") ?? "")?.[1];
    if (!link || !URL.canParse(link, reply.url.href)) {
      return undefined;
    }
    const url = new URL(link, reply.url);
    return url.origin === this.#base.origin ? url.href : undefined;
  }

  withRetries<T>(action: () => Promise<T>, maxRetries?: number): Promise<T> {
    return this.http.retries(maxRetries).run(this.#host.signal, action);
  }

  async requestExpecting(path: string, query: HttpRequest, statuses: readonly number[]): Promise<HttpReply> {
    const reply = await this.request(path, query);
    if (statuses.includes(reply.status)) {
      return reply;
    }
    throw await this.http.statusError(reply, await this.#hintFor(reply));
  }

  async #hintFor({ status, url }: HttpReply): Promise<string | undefined> {
    if (status === 401 || status === 403) {
      return (this.#authorizerAt(url) ?? this.#authorizer).hint();
    }
    return status === 404 ? "check the image's name and tag" : undefined;
  }

  /** Shows each Warning header with the code 299 once, as the distribution spec asks. */
  #reportWarnings({ url, header }: HttpReply): void {
    for (const [, text = ""] of header("warning")?.matchAll(/299 - "((?:[^"\\]|\\.)*)"/g) ?? []) {
      if (this.#warnings.size < MAX_WARNINGS && !this.#warnings.has(text)) {
        this.#host.warn(`${url.host} says: ${this.#host.mask(text)}`);
      }
      this.#warnings.add(text);
    }
  }

  /** Sends a request. If a server answers 401, renews the authorization for that one and sends the request again. */
  async request(path: string, query: HttpRequest): Promise<HttpReply> {
    const url = new URL(path, this.#base);
    const challengers: string[] = [];
    for (;;) {
      let sent: string | undefined;
      const authorization = (to: URL): string | undefined => {
        sent = this.#authorizerAt(to)?.header;
        return sent;
      };
      const reply = await this.http.fetch(url, {
        ...query,
        authorization,
        registry: this.#reference.registry,
      });
      this.#reportWarnings(reply);
      const { origin } = reply.url;
      const renewals = challengers.filter((earlier) => earlier === origin).length;
      if (reply.status !== 401 || renewals === MAX_RENEWALS || challengers.length === MAX_CHALLENGES) {
        return reply;
      }
      challengers.push(origin);

      const authorizer = this.#authorizerAt(reply.url) ?? this.#addAuthorizer(reply.url);
      await authorizer.renew(reply.header("www-authenticate") ?? "", sent).catch((error: unknown) => {
        reply.discard();
        throw error;
      });
      if (authorizer.header === sent) {
        return reply;
      }
      reply.discard();
    }
  }

  #authorizerAt({ origin }: URL): Authorizer | undefined {
    return origin === this.#base.origin ? this.#authorizer : this.#otherAuthorizers.get(origin);
  }

  /** Another server gets the login that is stored for its own name, or none. */
  #addAuthorizer({ origin, host, pathname }: URL): Authorizer {
    const repository =
      /^\/v2\/(.+)\/(blobs|manifests|referrers)\//.exec(pathname)?.[1] ?? this.#reference.repository;
    const reference = { kind: "registry", registry: host, repository } as const;
    const authorizer = new Authorizer(this.#host, this.http, reference, this.#options.authfile);
    this.#otherAuthorizers.set(origin, authorizer);
    return authorizer;
  }
}

/** Returns the digest that the manifest fetched from `path` must have, if one is known. */
function expectedDigest(path: string, reply: HttpReply): string | undefined {
  const tagOrDigest = /^manifests\/(.*)/.exec(path)?.[1];
  if (!tagOrDigest) {
    return undefined;
  }
  if (DIGEST.test(tagOrDigest)) {
    return tagOrDigest;
  }
  // A tag can be checked only against the digest that the registry claims. That of a signed schema 1 manifest
  // is not the hash of its bytes.
  const isSchema1 = /\.v1\+prettyjws/.test(reply.header("content-type") ?? "");
  const claimed = reply.header("docker-content-digest") ?? "";
  return !isSchema1 && DIGEST.test(claimed) ? claimed : undefined;
}
