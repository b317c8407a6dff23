// Network options and checks of URLs. They are apart from the HTTP client, which is loaded only when needed.

export interface NetworkOptions {
  /** How many seconds a server may stay silent. A slow download that keeps moving has no deadline. */
  readonly timeout?: number;
  /** How often in a row a request is tried again without getting further. */
  readonly retries?: number;
  readonly parallelDownloads?: number;
  /** A file like podman's auth.json, in place of the usual ones. */
  readonly authfile?: string;
  /** Certificates in PEM to trust besides the usual ones. */
  readonly caFile?: string;
}

export interface SourceOptions extends NetworkOptions {
  /** Talk plain HTTP to a server that is not on loopback. */
  readonly plainHttp?: boolean;
  /** As in registries.conf: take any certificate, and plain HTTP from a server that has no TLS. */
  readonly insecure?: boolean;
}

export const NETWORK_DEFAULTS = { timeout: 30, retries: 10, parallelDownloads: 3 } as const;

export function isLoopback({ hostname }: URL): boolean {
  return /^(localhost|127(\.\d+){3}|\[::1\])$/.test(hostname);
}

/** Returns a URL's host name, without the brackets of an IPv6 address. */
export function bareHost({ hostname }: URL): string {
  return hostname.replace(/^\[|\]$/g, "");
}

export function isUrl(source: string): boolean {
  return /^https?:\/\//i.test(source);
}

/** Formats a source for a message. A URL loses its query string, which may be a credential. */
export function displaySource(source: string): string {
  return isUrl(source) ? source.replace(/[?#].*/s, "") : source;
}

/** Returns why a URL must not be fetched, if there is a reason. The message never quotes the URL. */
export function urlProblem(
  text: string,
  plainHttp: boolean | undefined,
): { message: string; hint?: string } | undefined {
  if (!URL.canParse(text)) {
    return { message: "this is not a valid URL" };
  }
  const url = new URL(text);
  if (url.username || url.password) {
    return {
      message: "a URL with a login would put that in every log",
      hint: "use a signed URL; its query is never shown",
    };
  }
  if (url.protocol === "https:" || plainHttp || isLoopback(url)) {
    return undefined;
  }
  return {
    message: "anybody on the way could change what is fetched over plain HTTP",
    hint: 'use https://, or set "plainHttp": true',
  };
}
