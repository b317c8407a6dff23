import { type Category, codeOf, InstallerError, messageOf } from "../core/errors.ts";

/** A failure that may well be over at the next try. */
export class Transient extends InstallerError {
  /** What the server asked for in Retry-After. */
  readonly waitSeconds: number | undefined;

  constructor(
    category: Category,
    message: string,
    options: { hint?: string; cause?: unknown; waitSeconds?: number } = {},
  ) {
    super(category, message, options);
    this.waitSeconds = options.waitSeconds;
  }
}

export const TRANSIENT_STATUSES = [408, 429, 500, 502, 503, 504];

/** Retry-After, as seconds or as a date. The date is counted from the server's clock, since ours may be wrong. */
export function secondsToWait(retryAfter = "", serverDate = ""): number | undefined {
  if (/^\d+$/.test(retryAfter)) {
    return Number(retryAfter);
  }
  const seconds = (Date.parse(retryAfter) - (Date.parse(serverDate) || Date.now())) / 1000;
  return Number.isNaN(seconds) ? undefined : Math.max(0, seconds);
}

/** Says what a failed connection means, and whether trying again can help. */
export function networkFailure(
  url: URL,
  proxy: URL | undefined,
  timeout: number,
  error: unknown,
): InstallerError {
  if (error instanceof InstallerError) {
    return error;
  }
  // undici wraps what goes wrong inside a tunnel.
  const cause = codeOf(error) === "UND_ERR_PRX_TLS" && error instanceof Error ? error.cause : error;
  const code = codeOf(cause) ?? "";
  const server = proxy ? `${url.host} (through the proxy ${proxy.host})` : url.host;
  const said = messageOf(cause) || code;
  const lasting = (message: string, hint: string): InstallerError =>
    new InstallerError("network", message, { cause, hint });

  if (/^UND_ERR_(HEADERS|BODY)_TIMEOUT$/.test(code)) {
    return new Transient("timeout", `${server} sent nothing for ${timeout} s`, { cause });
  }
  if (code === "CERT_NOT_YET_VALID" || code === "CERT_HAS_EXPIRED") {
    const fault = code === "CERT_HAS_EXPIRED" ? "has expired" : "is not valid yet";
    return lasting(
      `the certificate of ${server} ${fault} by this machine's clock, which says ${new Date().toISOString().slice(0, 16)}Z`,
      "if the clock is wrong, set it with timedatectl or date",
    );
  }
  if (/SELF_SIGNED|UNABLE_TO_(GET_ISSUER|VERIFY)|CERT_(UNTRUSTED|SIGNATURE)/.test(code)) {
    return lasting(
      `the certificate of ${server} is not trusted: ${said}`,
      `name its CA with --ca-file, or put that in /etc/containers/certs.d/${url.host}/ca.crt`,
    );
  }
  if (/^ERR_SSL_(WRONG_VERSION|PACKET_LENGTH)/.test(code)) {
    return lasting(
      `${server} does not speak TLS`,
      'for a registry with plain HTTP, set "plainHttp": true in "installation"',
    );
  }
  if (/^ERR_TLS_|CERT|_ALERT_(?!INTERNAL)/.test(code)) {
    return lasting(`TLS with ${server} failed: ${said}`, "check the server's name and certificates");
  }
  const [, refusal] = /^Proxy response \((40[1-7])\)|^Proxy Authentication Required/.exec(said) ?? [];
  if (refusal || said.startsWith("Proxy Authentication")) {
    return lasting(
      `the proxy ${proxy?.host} refused to connect to ${url.host}, with ${refusal ?? 407}`,
      "check the proxy's variable, and its login",
    );
  }
  const hint = /^(ENOTFOUND|EAI_AGAIN|ENETUNREACH|EHOSTUNREACH)$/.test(code)
    ? "check the name, and that the network is up"
    : undefined;
  return new Transient("network", `the connection to ${server} failed: ${said}`, { cause, hint });
}
