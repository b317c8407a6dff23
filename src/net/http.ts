import type { Readable } from "node:stream";
import { Agent, type Dispatcher, Pool, ProxyAgent, request } from "undici";
import { collectDocument } from "../core/documents.ts";
import { InstallerError } from "../core/errors.ts";
import { isObject, objectIn } from "../core/json.ts";
import type { Host } from "../system/exec/host.ts";
import { secureContextFor } from "./certificates.ts";
import { networkFailure, secondsToWait, TRANSIENT_STATUSES, Transient } from "./failures.ts";
import { isLoopback, NETWORK_DEFAULTS, type SourceOptions } from "./options.ts";
import { proxyFor } from "./proxy.ts";
import { Retries } from "./retries.ts";

export interface Reply {
  readonly url: URL;
  readonly status: number;
  header(name: string): string | undefined;
  /** Read it or `discard` it. */
  readonly body: AsyncIterable<Buffer>;
  discard(): void;
}

export interface Query {
  readonly method?: "GET" | "HEAD" | "POST" | "PUT";
  readonly headers?: Readonly<Record<string, string | undefined>>;
  /** A function gives it anew for each try. */
  readonly body?: string | Buffer | (() => Readable);
  /** Sent to the first URL's origin alone. */
  readonly authorization?: string;
  readonly signal?: AbortSignal;
}

const MAX_REDIRECTS = 10;
const MAX_CONNECTIONS = 16;
const REDIRECTS = [301, 302, 303, 307, 308];
/** A server that has never answered is more likely misnamed than busy. */
const RETRIES_AT_FIRST = 2;

export class HttpClient {
  readonly timeout: number;
  readonly #host: Host;
  readonly #options: SourceOptions;
  readonly #agents = new Map<string, Dispatcher>();
  #hasHeard = false;

  constructor(host: Host, options: SourceOptions) {
    this.#host = host;
    this.#options = options;
    this.timeout = options.timeout ?? NETWORK_DEFAULTS.timeout;
    host.cleanup.defer("close the network connections", async () => {
      for (const agent of this.#agents.values()) {
        await agent.destroy();
      }
    });
  }

  /** For one transfer. */
  retries(): Retries {
    const most = this.#options.retries ?? NETWORK_DEFAULTS.retries;
    return new Retries(this.#host, () => (this.#hasHeard ? most : Math.min(most, RETRIES_AT_FIRST)));
  }

  /** One try. Only GET follows redirects: signed storage URLs are good for nothing else, and a form holds a secret. */
  async fetch(first: URL, query: Query): Promise<Reply> {
    let url = first;
    for (let hops = 0; hops <= MAX_REDIRECTS; hops++) {
      const reply = await this.#send(
        url,
        url.origin === first.origin ? query : { ...query, authorization: undefined },
      );
      const location = reply.header("location");
      if (TRANSIENT_STATUSES.includes(reply.status)) {
        throw await this.refusal(reply);
      }
      if ((query.method ?? "GET") !== "GET" || !REDIRECTS.includes(reply.status) || !location) {
        return reply;
      }
      reply.discard();
      if (!URL.canParse(location, url.href)) {
        throw new InstallerError("registry", `${url.host} redirects to a malformed address`);
      }
      url = new URL(location, url);
    }
    throw new InstallerError("registry", `${first.host} redirects more than ${MAX_REDIRECTS} times`);
  }

  /** The error for a reply that was not wanted, with the reason in its body if that has the distribution spec's form. */
  async refusal({ url, status, body, header }: Reply, hint?: string): Promise<InstallerError> {
    const text = this.#host.mask((await collectDocument(body, "the answer").catch(() => "")).toString());
    if (text.trim() !== "") {
      this.#host.emit({ type: "output", from: "tool", line: text.trim().slice(0, 2000) });
    }
    const { errors } = objectIn(text);
    const [first]: unknown[] = Array.isArray(errors) ? errors : [];
    const reason =
      isObject(first) && typeof first.message === "string" ? `: ${first.message.slice(0, 200)}` : "";
    const message = `${url.host} answered ${status}${reason}`;
    if (!TRANSIENT_STATUSES.includes(status)) {
      return new InstallerError("registry", message, { hint });
    }
    return new Transient("registry", message, {
      waitSeconds: secondsToWait(header("retry-after"), header("date")),
    });
  }

  async #send(
    url: URL,
    { method = "GET", headers, body, authorization, signal = this.#host.signal }: Query,
  ): Promise<Reply> {
    if (
      url.protocol !== "https:" &&
      !(url.protocol === "http:" && (this.#options.plainHttp || isLoopback(url)))
    ) {
      throw new InstallerError(
        "registry",
        `the server points to ${url.protocol}//${url.host}, which is not HTTPS`,
      );
    }
    // Without the query, which in a storage URL is a credential.
    this.#host.emit({
      type: "command",
      argv: [method, url.origin + url.pathname, ...(headers?.range ? [headers.range] : [])],
    });
    const proxy = proxyFor(url);
    const explain = (error: unknown): unknown =>
      signal.aborted
        ? signal.reason
        : error instanceof InstallerError
          ? error
          : networkFailure(url, proxy, this.timeout, error);
    const response = await request(url, {
      method,
      headers: { "user-agent": "installer", "accept-encoding": "identity", ...headers, authorization },
      body: typeof body === "function" ? body() : body,
      dispatcher: this.#agentFor(url, proxy),
      signal,
    }).catch((error: unknown) => Promise.reject(explain(error)));
    this.#hasHeard = true;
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
      // A short body is read to its end, which keeps the connection.
      discard: () => void response.body.dump().catch(() => {}),
    };
  }

  /** One for each server, since each may have its own CA and its own route. */
  #agentFor(url: URL, proxy: URL | undefined): Dispatcher {
    const known = this.#agents.get(url.origin);
    if (known) {
      return known;
    }
    const timeout = this.timeout * 1000;
    const tlsFor = (server: URL): object => ({
      timeout,
      ...(server.protocol === "https:" && { secureContext: secureContextFor(server, this.#options.caFile) }),
    });
    const common = { connections: MAX_CONNECTIONS, headersTimeout: timeout, bodyTimeout: timeout };
    const agent = proxy
      ? new ProxyAgent({
          ...common,
          uri: proxy.href,
          proxyTunnel: false,
          requestTls: tlsFor(url),
          proxyTls: tlsFor(proxy),
          clientFactory: (origin, options) => new Pool(origin, { ...options, headersTimeout: timeout }),
        })
      : new Agent({ ...common, connect: tlsFor(url) });
    this.#agents.set(url.origin, agent);
    return agent;
  }
}
