import { InstallerError } from "../../core/errors.ts";
import type { Host } from "../../system/host.ts";
import { lacksTls } from "../net/certificates.ts";
import { HttpClient, type Query, type Reply } from "../net/http.ts";
import { isLoopback, type SourceOptions } from "../net/options.ts";
import { resumable } from "../net/resume.ts";
import { DigestCheck } from "../oci/digest.ts";
import type { ImageStore } from "../oci/image.ts";
import { collectDocument, type Descriptor, MEDIA_TYPES } from "../oci/manifest.ts";
import { DIGEST, DOCKER_HUB, type RegistryReference } from "../reference.ts";
import { Authorizer } from "./authorizer.ts";

const MAX_WARNINGS = 10;
const ACCEPT = Object.values(MEDIA_TYPES).join(", ");

/** One repository of a registry that follows the OCI distribution spec. */
export class RegistryStore implements ImageStore {
  readonly #host: Host;
  readonly #reference: RegistryReference;
  readonly #http: HttpClient;
  readonly #authorizer: Authorizer;
  readonly #base: URL;
  readonly #warnings = new Set<string>();

  constructor(host: Host, reference: RegistryReference, options: SourceOptions) {
    const server = reference.registry === DOCKER_HUB ? "registry-1.docker.io" : reference.registry;
    this.#host = host;
    this.#reference = reference;
    this.#http = new HttpClient(host, options);
    this.#authorizer = new Authorizer(host, this.#http, reference, options.authfile);
    this.#base = new URL(`${options.plainHttp ? "http" : "https"}://${server}/v2/${reference.repository}/`);
  }

  async top(): Promise<Buffer> {
    const base = this.#base;
    // A registry on this machine may well have no TLS, and there is no network to protect it from.
    if (
      base.protocol === "https:" &&
      isLoopback(base) &&
      (await lacksTls(base, this.#http.timeout, this.#host.signal))
    )
      base.protocol = "http:";
    const { digest, tag = "latest" } = this.#reference;
    return this.#manifest(digest ?? tag);
  }

  async *manifest({ digest }: Descriptor): AsyncGenerator<Buffer> {
    yield await this.#manifest(digest);
  }

  blob({ digest, size }: Descriptor, signal = this.#host.signal): AsyncIterable<Buffer> {
    return resumable(size, this.#http.retries(), signal, (range) =>
      this.#get(`blobs/${digest}`, { headers: { range }, signal }, range ? [200, 206, 416] : [200]),
    );
  }

  async blobSize({ digest }: Descriptor): Promise<number | undefined> {
    const reply = await this.#http
      .retries()
      .run(this.#host.signal, () => this.#ask(`blobs/${digest}`, { method: "HEAD" }));
    reply.discard();
    if (reply.status === 404) throw new InstallerError("content", `the registry lacks the layer ${digest}`);
    return (reply.status === 200 && Number(reply.header("content-length"))) || undefined;
  }

  #manifest(name: string): Promise<Buffer> {
    return this.#http.retries().run(this.#host.signal, async () => {
      const reply = await this.#get(`manifests/${name}`, { headers: { accept: ACCEPT } }, [200]);
      const bytes = await collectDocument(reply.body, "the manifest");
      // For a tag, the registry's word is all that there is to check against. A schema 1 manifest has its own rule.
      const claimed = /\.v1\+prettyjws/.test(reply.header("content-type") ?? "")
        ? undefined
        : reply.header("docker-content-digest");
      const digest = [name, claimed].find((text) => DIGEST.test(text ?? ""));
      if (digest) new DigestCheck({ digest }).update(bytes).finish("the manifest");
      return bytes;
    });
  }

  async #get(path: string, query: Query, wanted: readonly number[]): Promise<Reply> {
    const reply = await this.#ask(path, query);
    if (wanted.includes(reply.status)) return reply;
    const hint = [401, 403].includes(reply.status) ? await this.#authorizer.hint() : undefined;
    throw await this.#http.refusal(reply, reply.status === 404 ? "check the image's name and tag" : hint);
  }

  /** As the distribution spec asks: those with the code 299, each once. */
  #passOnWarnings({ url, header }: Reply): void {
    for (const [, text = ""] of header("warning")?.matchAll(/299 - "((?:[^"\\]|\\.)*)"/g) ?? []) {
      if (this.#warnings.size < MAX_WARNINGS && !this.#warnings.has(text))
        this.#host.warn(`${url.host} says: ${this.#host.mask(text)}`);
      this.#warnings.add(text);
    }
  }

  /** Any request may be challenged, since tokens expire; so may the one after, if another's old token was used. */
  async #ask(path: string, query: Query): Promise<Reply> {
    const url = new URL(path, this.#base);
    for (let renewals = 0; ; renewals++) {
      const authorization = this.#authorizer.header;
      const reply = await this.#http.fetch(url, { ...query, authorization });
      this.#passOnWarnings(reply);
      if (reply.status !== 401 || reply.url.origin !== url.origin || renewals === 2) return reply;
      await this.#authorizer
        .renew(reply.header("www-authenticate") ?? "", authorization)
        .catch((error: unknown) => {
          reply.discard();
          throw error;
        });
      if (this.#authorizer.header === authorization) return reply;
      reply.discard();
    }
  }
}
