import { codeOf, InstallerError } from "../../core/errors.ts";
import { isObject, type JsonObject } from "../../core/json.ts";
import type { Host } from "../../system/host.ts";
import { type ImageStore, readVerified } from "../oci/image.ts";
import { collectDocument, type Descriptor, MEDIA_TYPES } from "../oci/manifest.ts";
import { DOCKER_HUB, type RegistryReference } from "../reference.ts";
import { HttpClient, isLoopback, type Query, type Reply } from "./http.ts";

const ACCEPT = Object.values(MEDIA_TYPES).join(", ");

/** One repository of a registry that follows the OCI distribution spec. */
export class RegistryStore implements ImageStore {
  readonly #host: Host;
  readonly #reference: RegistryReference;
  readonly #http: HttpClient;
  readonly #base: URL;
  #authorization: string | undefined;

  constructor(host: Host, reference: RegistryReference, plainHttp: boolean) {
    const server = reference.registry === DOCKER_HUB ? "registry-1.docker.io" : reference.registry;
    this.#host = host;
    this.#reference = reference;
    this.#http = new HttpClient(host, plainHttp);
    this.#base = new URL(`${plainHttp ? "http" : "https"}://${server}/v2/${reference.repository}/`);
  }

  async top(): Promise<Buffer> {
    const { digest, tag = "latest" } = this.#reference;
    const read = (): Promise<Buffer> => {
      const chunks = this.#get(`manifests/${digest ?? tag}`, { accept: ACCEPT });
      return digest
        ? readVerified(chunks, { digest }, "the manifest")
        : collectDocument(chunks, "the manifest");
    };
    try {
      return await read();
    } catch (error) {
      // A registry on this machine may well have no TLS, and there is no network to protect it from.
      const handshake =
        error instanceof InstallerError && /^(ERR_SSL_|ECONNRESET)/.test(codeOf(error.cause) ?? "");
      if (!handshake || !isLoopback(this.#base) || this.#base.protocol === "http:") throw error;
      this.#base.protocol = "http:";
      return read();
    }
  }

  manifest({ digest }: Descriptor): AsyncIterable<Buffer> {
    return this.#get(`manifests/${digest}`, { accept: ACCEPT });
  }

  blob({ digest }: Descriptor, signal?: AbortSignal): AsyncIterable<Buffer> {
    return this.#get(`blobs/${digest}`, { signal });
  }

  async blobSize({ digest }: Descriptor): Promise<number | undefined> {
    const reply = await this.#ask(`blobs/${digest}`, { method: "HEAD" });
    await reply.discard();
    if (reply.status === 404) throw new InstallerError("content", `the registry lacks the layer ${digest}`);
    return (reply.status === 200 && Number(reply.header("content-length"))) || undefined;
  }

  async *#get(path: string, query: Query): AsyncGenerator<Buffer> {
    const reply = await this.#ask(path, query);
    if (reply.status !== 200) throw await this.#refusal(reply);
    yield* reply.body;
  }

  /** Any request may be told to get a token, since tokens expire. */
  async #ask(path: string, query: Query): Promise<Reply> {
    const url = new URL(path, this.#base);
    const reply = await this.#http.fetch(url, { ...query, authorization: this.#authorization });
    const challenge = reply.header("www-authenticate") ?? "";
    if (reply.status !== 401 || reply.url.origin !== url.origin || !/\bBearer /i.test(challenge))
      return reply;
    await reply.discard();
    this.#authorization = `Bearer ${await this.#token(challenge, query.signal)}`;
    return this.#http.fetch(url, { ...query, authorization: this.#authorization });
  }

  async #token(challenge: string, signal: AbortSignal | undefined): Promise<string> {
    const field = (name: string): string | undefined => {
      const [, quoted, bare] =
        new RegExp(`\\b${name}=(?:"([^"]*)"|([^,\\s]+))`, "i").exec(
          challenge.replace(/^.*?\bBearer /i, ""),
        ) ?? [];
      return quoted ?? bare;
    };
    const realm = field("realm") ?? "";
    if (!URL.canParse(realm))
      throw new InstallerError("registry", "the registry wants a token, but names no place to get one");
    const url = new URL(realm);
    const service = field("service");
    if (service) url.searchParams.set("service", service);
    url.searchParams.set("scope", field("scope") ?? `repository:${this.#reference.repository}:pull`);
    const reply = await this.#http.fetch(url, { signal });
    if (reply.status !== 200) throw await this.#refusal(reply);
    const answer = objectIn((await collectDocument(reply.body, "the token")).toString());
    const token = answer.token || answer.access_token;
    if (typeof token === "string" && /^[!-~]+$/.test(token)) return token;
    throw new InstallerError("registry", `${url.host} gave no token`);
  }

  async #refusal({ url, status, body }: Reply): Promise<InstallerError> {
    const text = (await collectDocument(body, "the answer").catch(() => "")).toString();
    this.#host.emit({ type: "output", from: "tool", line: text.trim().slice(0, 2000) });
    const { errors } = objectIn(text);
    const [first]: unknown[] = Array.isArray(errors) ? errors : [];
    const reason =
      isObject(first) && typeof first.message === "string" ? `: ${first.message.slice(0, 200)}` : "";
    return new InstallerError("registry", `${url.host} answered ${status}${reason}`, {
      hint: [401, 403, 404].includes(status)
        ? "check the image's name and tag, and that it is public"
        : undefined,
    });
  }
}

function objectIn(text: string): JsonObject {
  try {
    const value: unknown = JSON.parse(text);
    return isObject(value) ? value : {};
  } catch {
    return {};
  }
}
