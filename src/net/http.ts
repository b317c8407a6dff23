import type { Readable } from "node:stream";
import { Agent, type Dispatcher, Pool, ProxyAgent, request } from "undici";
import { collectDocument } from "../core/documents.ts";
import { InstallerError } from "../core/errors.ts";
import { isObject, parseJsonObject } from "../core/json.ts";
import type { Host } from "../system/exec/host.ts";
import { type RegistryCertificates, secureContextFor } from "./certificates.ts";
import { networkFailure, secondsToWait, TRANSIENT_STATUSES, TransientError } from "./failures.ts";
import { isLoopback, NETWORK_DEFAULTS, type SourceOptions } from "./options.ts";
import { proxyFor } from "./proxy.ts";
import { Retries } from "./retries.ts";

export interface HttpReply {
  readonly url: URL;
  readonly isRedirected?: boolean;
  readonly status: number;
  header(name: string): string | undefined;
  /** The caller must read the body or call `discard`, to free the connection. */
  readonly body: AsyncIterable<Buffer>;
  discard(): void;
}

export interface HttpRequest {
  readonly method?: "GET" | "HEAD" | "POST" | "PUT" | "DELETE";
  readonly headers?: Readonly<Record<string, string | undefined>>;
  /** A stream is given as a function, so that each attempt gets a fresh one. */
  readonly body?: string | Buffer | (() => Readable);
  /** The Authorization header. As a string, it is dropped on a redirect to another origin. */
  readonly authorization?: string | ((url: URL) => string | undefined);
  /** The body holds a secret, so it follows no redirect to another origin. */
  readonly isConfidential?: boolean;
  /**
   * The registry that the request is made for. Its CAs in certs.d count for every server on the way, and its client
   * certificate follows no redirect to another origin.
   */
  readonly registry?: string;
  readonly signal?: AbortSignal;
}

const MAX_REDIRECTS = 10;
const MAX_CONNECTIONS = 16;
const REDIRECT_STATUSES = [301, 302, 303, 307, 308];
/** 303 asks for a GET, which cannot stand in for an upload. */
const REDIRECTS_THAT_KEEP_METHOD = [301, 302, 307, 308];
/** A server that has never answered is more likely misnamed than busy. */
const RETRIES_BEFORE_FIRST_REPLY = 2;

/** An HTTP client that handles proxies, certificates and redirects, and logs each request. */
export class HttpClient {
  /** How long a server may stay silent. */
  readonly timeoutSeconds: number;
  readonly #host: Host;
  readonly #options: SourceOptions;
  readonly #agents = new Map<string, Dispatcher>();
  #hasHadReply = false;

  constructor(host: Host, options: SourceOptions) {
    this.#host = host;
    this.#options = options;
    this.timeoutSeconds = options.timeout ?? NETWORK_DEFAULTS.timeout;
    host.cleanup.defer("close the network connections", async () => {
      for (const agent of this.#agents.values()) {
        await agent.destroy();
      }
    });
  }

  /** Returns a new retry counter, for one transfer. `maxRetries` lowers the limit that the options set. */
  retries(maxRetries = Number.POSITIVE_INFINITY): Retries {
    const limit = Math.min(maxRetries, this.#options.retries ?? NETWORK_DEFAULTS.retries);
    const currentLimit = (): number =>
      this.#hasHadReply ? limit : Math.min(limit, RETRIES_BEFORE_FIRST_REPLY);
    return new Retries(this.#host, currentLimit);
  }

  /** Makes one attempt at a request, and follows its redirects. */
  async fetch(firstUrl: URL, query: HttpRequest): Promise<HttpReply> {
    const { method = "GET", authorization, isConfidential, registry } = query;
    const followed = method === "GET" || method === "HEAD" ? REDIRECT_STATUSES : REDIRECTS_THAT_KEEP_METHOD;
    const authorizationFor = (url: URL): string | undefined => {
      if (typeof authorization === "function") {
        return authorization(url);
      }
      return url.origin === firstUrl.origin ? authorization : undefined;
    };

    let url = firstUrl;
    for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
      const certificates = registry
        ? { registry, withClientCertificate: url.origin === firstUrl.origin }
        : undefined;
      const reply = await this.#send(url, query, authorizationFor(url), certificates);
      const location = reply.header("location");
      if (TRANSIENT_STATUSES.includes(reply.status)) {
        throw await this.statusError(reply);
      }
      if (!followed.includes(reply.status) || !location) {
        return { ...reply, isRedirected: redirects > 0 };
      }
      reply.discard();
      if (!URL.canParse(location, url.href)) {
        throw new InstallerError("registry", `${url.host} redirects to a malformed address`);
      }
      url = new URL(location, url);
      if (isConfidential && url.origin !== firstUrl.origin) {
        throw new InstallerError(
          "registry",
          `${firstUrl.host} sends the login on to ${url.host}, which it is not for`,
        );
      }
    }
    throw new InstallerError("registry", `${firstUrl.host} redirects more than ${MAX_REDIRECTS} times`);
  }

  /** Logs the body of a reply with an unexpected status, and returns the error to throw for it. */
  async statusError({ url, status, body, header }: HttpReply, hint?: string): Promise<InstallerError> {
    const content = await collectDocument(body, "the answer").catch(() => "");
    const text = this.#host.mask(content.toString());
    if (text.trim() !== "") {
      this.#host.emit({ type: "output", from: "tool", line: text.trim().slice(0, 2000) });
    }

    const message = `${url.host} answered ${status}${reasonSuffix(text)}`;
    if (!TRANSIENT_STATUSES.includes(status)) {
      return new InstallerError("registry", message, { hint });
    }
    return new TransientError("registry", message, {
      waitSeconds: secondsToWait(header("retry-after"), header("date")),
    });
  }

  async #send(
    url: URL,
    { method = "GET", headers, body, signal = this.#host.signal }: HttpRequest,
    authorization: string | undefined,
    certificates: RegistryCertificates | undefined,
  ): Promise<HttpReply> {
    const allowsHttp = this.#options.plainHttp || this.#options.insecure || isLoopback(url);
    const isAllowed = url.protocol === "https:" || (url.protocol === "http:" && allowsHttp);
    if (!isAllowed) {
      throw new InstallerError(
        "registry",
        `the server points to ${url.protocol}//${url.host}, which is not HTTPS`,
      );
    }

    // The log omits the query string, which in a signed storage URL is a credential.
    this.#host.emit({
      type: "command",
      argv: [method, url.origin + url.pathname, ...(headers?.range ? [headers.range] : [])],
    });

    const proxy = proxyFor(url);
    const explain = (error: unknown): unknown =>
      signal.aborted ? signal.reason : networkFailure(url, proxy, this.timeoutSeconds, error);
    const response = await request(url, {
      method,
      headers: { "user-agent": "installer", "accept-encoding": "identity", ...headers, authorization },
      body: typeof body === "function" ? body() : body,
      dispatcher: this.#agentFor(url, proxy, certificates),
      signal,
    }).catch((error: unknown) => Promise.reject(explain(error)));
    this.#hasHadReply = true;

    async function* chunks(): AsyncGenerator<Buffer> {
      try {
        yield* response.body;
      } catch (error) {
        throw explain(error);
      }
    }
    return {
      url,
      status: response.statusCode,
      header: (name) => [response.headers[name] ?? []].flat().join(", ") || undefined,
      body: chunks(),
      // `dump` reads a short body to its end, so that the connection can be reused.
      discard: () => void response.body.dump().catch(() => {}),
    };
  }

  /** Each server gets an agent of its own, since it may have its own CA and its own proxy. */
  #agentFor(url: URL, proxy: URL | undefined, certificates: RegistryCertificates | undefined): Dispatcher {
    const key = JSON.stringify([url.origin, certificates]);
    const known = this.#agents.get(key);
    if (known) {
      return known;
    }

    const timeoutMs = this.timeoutSeconds * 1000;
    const connectOptions = (server: URL, shared?: RegistryCertificates): object => ({
      timeout: timeoutMs,
      ...(server.protocol === "https:" && {
        secureContext: secureContextFor(server, this.#options.caFile, shared),
      }),
    });
    const serverOptions = {
      ...connectOptions(url, certificates),
      ...(this.#options.insecure && { rejectUnauthorized: false }),
    };
    const common = { connections: MAX_CONNECTIONS, headersTimeout: timeoutMs, bodyTimeout: timeoutMs };
    const agent = proxy
      ? new ProxyAgent({
          ...common,
          uri: proxy.href,
          proxyTunnel: false,
          requestTls: serverOptions,
          proxyTls: connectOptions(proxy),
          clientFactory: (origin, options) => new Pool(origin, { ...options, headersTimeout: timeoutMs }),
        })
      : new Agent({ ...common, connect: serverOptions });
    this.#agents.set(key, agent);
    return agent;
  }
}

/** Returns ": " and the first error's message if `body` has the OCI distribution spec's form, or else "". */
function reasonSuffix(body: string): string {
  const { errors } = parseJsonObject(body);
  const first: unknown = Array.isArray(errors) ? errors[0] : undefined;
  return isObject(first) && typeof first.message === "string" ? `: ${first.message.slice(0, 200)}` : "";
}
