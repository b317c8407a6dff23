import { Readable } from "node:stream";
import { collectDocument } from "../../core/documents.ts";
import { InstallerError } from "../../core/errors.ts";
import { lacksTls } from "../../net/certificates.ts";
import { HttpClient, type Query, type Reply } from "../../net/http.ts";
import { isLoopback, type SourceOptions } from "../../net/options.ts";
import { resumable } from "../../net/resume.ts";
import type { Host } from "../../system/exec/host.ts";
import { type Blob, checkedChunks } from "../blobs.ts";
import { DigestCheck, digestOf } from "../digest.ts";
import { attachmentTag, type ImageStore } from "../image.ts";
import {
  type Descriptor,
  MEDIA_TYPES,
  mediaTypeOf,
  parseManifest,
  type TaggedManifest,
} from "../manifest.ts";
import { DIGEST, DOCKER_HUB, type RegistryReference } from "../reference.ts";
import { Authorizer } from "./authorizer.ts";

const MAX_WARNINGS = 10;
const MAX_REFERRERS = 200;
/** The spec says 404; older registries answer otherwise. */
const NO_SUCH_API = [400, 404, 405, 406];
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
    await this.#chooseProtocol();
    const { digest, tag = "latest" } = this.#reference;
    return this.#manifest(digest ?? tag);
  }

  /** Uploads the blobs that the repository lacks, and then the manifests in order. Until a tag is set, nothing shows. */
  async push(blobs: readonly Blob[], manifests: readonly TaggedManifest[]): Promise<void> {
    const { signal } = this.#host;
    await this.#chooseProtocol();
    for (const blob of blobs) {
      await this.#http.retries().run(signal, () => this.#upload(blob));
    }
    for (const { bytes, tag = digestOf(bytes) } of manifests) {
      const query = { method: "PUT", headers: { "content-type": mediaTypeOf(bytes) }, body: bytes } as const;
      (
        await this.#http.retries().run(signal, () => this.#get(`manifests/${tag}`, query, [200, 201]))
      ).discard();
    }
  }

  async #upload(blob: Blob): Promise<void> {
    const present = await this.#ask(`blobs/${blob.digest}`, { method: "HEAD" });
    present.discard();
    if (present.status === 200) {
      return;
    }
    const begun = await this.#get("blobs/uploads/", { method: "POST" }, [202]);
    begun.discard();
    const location = begun.header("location") ?? "";
    if (!location || !URL.canParse(location, begun.url.href)) {
      throw new InstallerError("registry", `${begun.url.host} names no place to upload to`);
    }
    const url = new URL(location, begun.url);
    url.search += `${url.search ? "&" : ""}digest=${blob.digest}`;
    const headers = { "content-type": "application/octet-stream", "content-length": String(blob.size) };
    const body = (): Readable => Readable.from(checkedChunks(blob, this.#host.signal), { objectMode: false });
    (await this.#get(url.href, { method: "PUT", headers, body }, [201])).discard();
  }

  async #chooseProtocol(): Promise<void> {
    const base = this.#base;
    // A registry on this machine may well have no TLS, and there is no network to protect it from.
    if (
      base.protocol === "https:" &&
      isLoopback(base) &&
      (await lacksTls(base, this.#http.timeout, this.#host.signal))
    ) {
      base.protocol = "http:";
    }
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
    if (reply.status === 404) {
      throw new InstallerError("content", `the registry lacks the layer ${digest}`);
    }
    return (reply.status === 200 && Number(reply.header("content-length"))) || undefined;
  }

  /** cosign's `.sig` tag, and then the referrers: from that API, or where there is none from the tag that stands in for it. */
  async *attachments(digest: string): AsyncGenerator<Buffer> {
    const tagged = await this.#document(`manifests/${attachmentTag(digest)}.sig`, [404]);
    if (tagged) {
      yield tagged.bytes;
    }
    let page =
      (await this.#document(`referrers/${digest}`, NO_SUCH_API)) ??
      (await this.#document(`manifests/${attachmentTag(digest)}`, [404]));
    for (let budget = MAX_REFERRERS; page && budget > 0; budget--) {
      const index = parseManifest(page.bytes, "the list of referrers");
      // Registries get artifactType wrong, so each one is opened.
      for (const referrer of "manifests" in index ? index.manifests.slice(0, budget) : []) {
        const found = await this.#document(`manifests/${referrer.digest}`, [404]);
        if (found) {
          yield found.bytes;
        }
        budget--;
      }
      page = page.next ? await this.#document(page.next, []) : undefined;
    }
  }

  async #manifest(name: string): Promise<Buffer> {
    return (await this.#document(`manifests/${name}`, []))?.bytes as Buffer;
  }

  /** A manifest or an index, with the address of its next page. Undefined for one of the `absent` statuses. */
  #document(path: string, absent: readonly number[]): Promise<{ bytes: Buffer; next?: string } | undefined> {
    const name = /^manifests\/(.*)/.exec(path)?.[1];
    return this.#http.retries().run(this.#host.signal, async () => {
      const reply = await this.#get(path, { headers: { accept: ACCEPT } }, [200, ...absent]);
      if (reply.status !== 200) {
        return void reply.discard();
      }
      const bytes = await collectDocument(reply.body, "the manifest");
      // For a tag, the registry's word is all that there is to check against. A schema 1 manifest has its own rule.
      const claimed = /\.v1\+prettyjws/.test(reply.header("content-type") ?? "")
        ? undefined
        : reply.header("docker-content-digest");
      const digest = [name, name && claimed].find((text) => DIGEST.test(text ?? ""));
      if (digest) {
        new DigestCheck({ digest }).update(bytes).finish("the manifest");
      }
      const [, link = ""] = /<([^>]+)>\s*;\s*rel="?next/.exec(reply.header("link") ?? "") ?? [];
      const next = link && URL.canParse(link, reply.url.href) ? new URL(link, reply.url) : undefined;
      // The login goes with every request, so the next page must be this registry's.
      return { bytes, next: next?.origin === this.#base.origin ? next.href : undefined };
    });
  }

  async #get(path: string, query: Query, wanted: readonly number[]): Promise<Reply> {
    const reply = await this.#ask(path, query);
    if (wanted.includes(reply.status)) {
      return reply;
    }
    const hint = [401, 403].includes(reply.status) ? await this.#authorizer.hint() : undefined;
    throw await this.#http.refusal(reply, reply.status === 404 ? "check the image's name and tag" : hint);
  }

  /** As the distribution spec asks: those with the code 299, each once. */
  #passOnWarnings({ url, header }: Reply): void {
    for (const [, text = ""] of header("warning")?.matchAll(/299 - "((?:[^"\\]|\\.)*)"/g) ?? []) {
      if (this.#warnings.size < MAX_WARNINGS && !this.#warnings.has(text)) {
        this.#host.warn(`${url.host} says: ${this.#host.mask(text)}`);
      }
      this.#warnings.add(text);
    }
  }

  /** Any request may be challenged, since tokens expire; so may the one after, if another's old token was used. */
  async #ask(path: string, query: Query): Promise<Reply> {
    const url = new URL(path, this.#base);
    for (let renewals = 0; ; renewals++) {
      // An upload may go to another host, which gets no login.
      const authorization = url.origin === this.#base.origin ? this.#authorizer.header : undefined;
      const reply = await this.#http.fetch(url, { ...query, authorization });
      this.#passOnWarnings(reply);
      if (reply.status !== 401 || reply.url.origin !== this.#base.origin || renewals === 2) {
        return reply;
      }
      await this.#authorizer
        .renew(reply.header("www-authenticate") ?? "", authorization)
        .catch((error: unknown) => {
          reply.discard();
          throw error;
        });
      if (this.#authorizer.header === authorization) {
        return reply;
      }
      reply.discard();
    }
  }
}
