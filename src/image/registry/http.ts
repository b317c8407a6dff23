import { Agent, type Dispatcher, request } from "undici";
import { codeOf, InstallerError, messageOf } from "../../core/errors.ts";
import type { Host } from "../../system/host.ts";

export interface Reply {
  readonly url: URL;
  readonly status: number;
  header(name: string): string | undefined;
  /** Read it or `discard` it. */
  readonly body: AsyncIterable<Buffer>;
  discard(): Promise<void>;
}

export interface Query {
  readonly method?: "GET" | "HEAD";
  readonly accept?: string;
  /** Sent to the first URL's origin alone. */
  readonly authorization?: string;
  readonly signal?: AbortSignal;
}

/** How long a server may stay silent. A slow download that keeps moving has no deadline. */
const SILENCE_SECONDS = 60;
const MAX_REDIRECTS = 10;
const MAX_CONNECTIONS = 6;
const REDIRECTS = [301, 302, 303, 307, 308];

export function isLoopback({ hostname }: URL): boolean {
  return /^(localhost|127(\.\d+){3}|\[::1\])$/.test(hostname);
}

export class HttpClient {
  readonly #host: Host;
  readonly #plainHttp: boolean;
  readonly #agent: Dispatcher = new Agent({
    connections: MAX_CONNECTIONS,
    headersTimeout: SILENCE_SECONDS * 1000,
    bodyTimeout: SILENCE_SECONDS * 1000,
    connect: { timeout: SILENCE_SECONDS * 1000 },
  });

  constructor(host: Host, plainHttp: boolean) {
    this.#host = host;
    this.#plainHttp = plainHttp;
    host.cleanup.defer("close the network connections", () => this.#agent.destroy());
  }

  /** Follows redirects, except for HEAD: signed storage URLs are often good for GET alone. */
  async fetch(first: URL, query: Query): Promise<Reply> {
    let url = first;
    for (let hops = 0; hops <= MAX_REDIRECTS; hops++) {
      const reply = await this.#send(
        url,
        url.origin === first.origin ? query : { ...query, authorization: undefined },
      );
      const location = reply.header("location");
      if (query.method === "HEAD" || !REDIRECTS.includes(reply.status) || !location) return reply;
      await reply.discard();
      if (!URL.canParse(location, url.href))
        throw new InstallerError("registry", `${url.host} redirects to a malformed address`);
      url = new URL(location, url);
    }
    throw new InstallerError("registry", `${first.host} redirects more than ${MAX_REDIRECTS} times`);
  }

  async #send(
    url: URL,
    { method = "GET", accept, authorization, signal = this.#host.signal }: Query,
  ): Promise<Reply> {
    if (url.protocol !== "https:" && !(url.protocol === "http:" && (this.#plainHttp || isLoopback(url)))) {
      throw new InstallerError(
        "registry",
        `the registry points to ${url.protocol}//${url.host}, which is not HTTPS`,
      );
    }
    // Without the query, which in a storage URL is a credential.
    this.#host.emit({ type: "command", argv: [method, url.origin + url.pathname] });
    const explain = (error: unknown): unknown =>
      signal.aborted ? signal.reason : networkFailure(url, error);
    const { statusCode, headers, body } = await request(url, {
      method,
      headers: { "user-agent": "installer", accept, authorization },
      dispatcher: this.#agent,
      signal,
    }).catch((error: unknown) => Promise.reject(explain(error)));
    async function* chunks(): AsyncGenerator<Buffer> {
      try {
        yield* body;
      } catch (error) {
        throw explain(error);
      }
    }
    return {
      url,
      status: statusCode,
      header: (name) => [headers[name] ?? []].flat().join(", ") || undefined,
      body: chunks(),
      discard: () => body.dump(),
    };
  }
}

function networkFailure(url: URL, cause: unknown): InstallerError {
  const code = codeOf(cause) ?? "";
  if (/^UND_ERR_(HEADERS|BODY)_TIMEOUT$/.test(code)) {
    return new InstallerError("timeout", `${url.host} sent nothing for ${SILENCE_SECONDS} s`, { cause });
  }
  if (code === "ERR_SSL_WRONG_VERSION_NUMBER") {
    return new InstallerError("network", `${url.host} does not speak TLS`, {
      cause,
      hint: 'for a registry with plain HTTP, set "plainHttp": true in "installation"',
    });
  }
  return new InstallerError("network", `the connection to ${url.host} failed: ${messageOf(cause) || code}`, {
    cause,
  });
}
