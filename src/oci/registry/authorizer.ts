import { collectDocument } from "../../core/documents.ts";
import { InstallerError } from "../../core/errors.ts";
import { objectIn } from "../../core/json.ts";
import type { HttpClient, Query } from "../../net/http.ts";
import type { Host } from "../../system/exec/host.ts";
import type { RegistryReference } from "../reference.ts";
import { findLogin, type Login } from "./credentials.ts";

/** Answers a registry's challenges, Basic and Bearer. */
export class Authorizer {
  /** For the next request. */
  header: string | undefined;
  readonly #host: Host;
  readonly #http: HttpClient;
  readonly #reference: RegistryReference;
  readonly #authfile: string | undefined;
  #login: Promise<Login | undefined> | undefined;
  #renewal: Promise<void> | undefined;

  constructor(host: Host, http: HttpClient, reference: RegistryReference, authfile: string | undefined) {
    this.#host = host;
    this.#http = http;
    this.#reference = reference;
    this.#authfile = authfile;
  }

  /** After a 401 for a request with the header `refused`. Requests that fail together share one renewal. */
  async renew(challenge: string, refused: string | undefined): Promise<void> {
    if (this.header !== refused) {
      return;
    }
    this.#renewal ??= this.#answer(challenge).finally(() => {
      this.#renewal = undefined;
    });
    await this.#renewal;
  }

  /** What to do about a 401 or a 403. */
  async hint(): Promise<string> {
    const login = await this.#login;
    return login
      ? `check the image's name, and the login in ${login.origin}`
      : `check the image's name; if it is private, run podman login ${this.#reference.registry} as root, or give --authfile`;
  }

  async #answer(challenge: string): Promise<void> {
    this.#login ??= findLogin(this.#host, this.#reference, this.#authfile);
    const login = await this.#login;
    const encoded = login?.user
      ? Buffer.from(`${login.user}:${login.password}`).toString("base64")
      : undefined;
    // A server may quote what it was sent.
    for (const secret of [encoded, login?.password, login?.identityToken]) {
      if (secret) {
        this.#host.concealText(secret);
      }
    }
    const basic = encoded && `Basic ${encoded}`;
    const [, bearer] = /(?:^|,)\s*Bearer\s+(.*)/is.exec(challenge) ?? [];
    if (bearer !== undefined) {
      this.header = `Bearer ${await this.#token(bearer, basic, login?.identityToken)}`;
    } else if (/(^|,)\s*Basic\b/i.test(challenge)) {
      this.header = basic;
    }
  }

  async #token(
    challenge: string,
    authorization: string | undefined,
    refreshToken: string | undefined,
  ): Promise<string> {
    const fields = [...challenge.matchAll(/(\w+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^,\s]*))/g)];
    const field = (name: string): string | undefined => {
      const [, , quoted, bare] = fields.find(([, key]) => key?.toLowerCase() === name) ?? [];
      return quoted?.replace(/\\(.)/g, "$1") ?? bare;
    };
    const realm = field("realm") ?? "";
    if (!URL.canParse(realm)) {
      throw new InstallerError("registry", "the registry wants a token, but names no place to get one");
    }
    const url = new URL(realm);
    const form = refreshToken
      ? new URLSearchParams({
          grant_type: "refresh_token",
          refresh_token: refreshToken,
          client_id: "installer",
        })
      : url.searchParams;
    const service = field("service");
    if (service) {
      form.set("service", service);
    }
    form.set("scope", field("scope") ?? `repository:${this.#reference.repository}:pull`);
    const query: Query = refreshToken
      ? {
          method: "POST",
          body: form.toString(),
          headers: { "content-type": "application/x-www-form-urlencoded" },
        }
      : { authorization };
    const reply = await this.#http.fetch(url, query);
    if (reply.status !== 200) {
      throw await this.#http.refusal(reply, await this.hint());
    }
    const answer = objectIn((await collectDocument(reply.body, "the token")).toString());
    const token = answer.token || answer.access_token;
    if (typeof token !== "string" || !/^[!-~]+$/.test(token)) {
      throw new InstallerError("registry", `${url.host} gave no token`);
    }
    this.#host.concealText(token);
    return token;
  }
}
