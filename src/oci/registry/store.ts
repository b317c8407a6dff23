import { Readable } from "node:stream";
import { collectDocument } from "../../core/documents.ts";
import { InstallerError } from "../../core/errors.ts";
import { lacksTls } from "../../net/certificates.ts";
import { HttpClient, type HttpReply, type HttpRequest } from "../../net/http.ts";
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
/** Tokens expire, so any request may get a 401. So may its repeat, if that took another request's old token. */
const MAX_RENEWALS = 2;
/** How a registry says that it has no referrers API. The spec says 404; older registries answer otherwise. */
const NO_REFERRERS_API = [400, 404, 405, 406];
const ACCEPT = Object.values(MEDIA_TYPES).join(", ");

/** A manifest or an index, as a registry sent it. */
interface RegistryDocument {
  readonly bytes: Buffer;
  /** The URL of the next page, if the list is paginated. */
  readonly nextPage?: string;
}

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

  async topManifest(): Promise<Buffer> {
    await this.#chooseProtocol();
    const { digest, tag = "latest" } = this.#reference;
    return this.#fetchManifest(digest ?? tag);
  }

  /**
   * Uploads the blobs that the repository lacks, and then the manifests in order. The image is not visible
   * until a manifest with a tag is uploaded.
   */
  async push(blobs: readonly Blob[], manifests: readonly TaggedManifest[]): Promise<void> {
    await this.#chooseProtocol();
    for (const blob of blobs) {
      await this.#withRetries(() => this.#upload(blob));
    }
    for (const { bytes, tag = digestOf(bytes) } of manifests) {
      const query = { method: "PUT", headers: { "content-type": mediaTypeOf(bytes) }, body: bytes } as const;
      const reply = await this.#withRetries(() =>
        this.#requestExpecting(`manifests/${tag}`, query, [200, 201]),
      );
      reply.discard();
    }
  }

  async #upload(blob: Blob): Promise<void> {
    const existing = await this.#request(`blobs/${blob.digest}`, { method: "HEAD" });
    existing.discard();
    if (existing.status === 200) {
      return;
    }

    const session = await this.#requestExpecting("blobs/uploads/", { method: "POST" }, [202]);
    session.discard();
    const location = session.header("location") ?? "";
    if (!location || !URL.canParse(location, session.url.href)) {
      throw new InstallerError("registry", `${session.url.host} names no place to upload to`);
    }

    const url = new URL(location, session.url);
    url.search += `${url.search ? "&" : ""}digest=${blob.digest}`;
    const headers = { "content-type": "application/octet-stream", "content-length": String(blob.size) };
    const body = (): Readable => Readable.from(checkedChunks(blob, this.#host.signal), { objectMode: false });
    const uploaded = await this.#requestExpecting(url.href, { method: "PUT", headers, body }, [201]);
    uploaded.discard();
  }

  /** Falls back to HTTP for a registry on loopback that has no TLS, since no network is crossed to reach it. */
  async #chooseProtocol(): Promise<void> {
    const base = this.#base;
    if (
      base.protocol === "https:" &&
      isLoopback(base) &&
      (await lacksTls(base, this.#http.timeoutSeconds, this.#host.signal))
    ) {
      base.protocol = "http:";
    }
  }

  async *manifest({ digest }: Descriptor): AsyncGenerator<Buffer> {
    yield await this.#fetchManifest(digest);
  }

  blob({ digest, size }: Descriptor, signal = this.#host.signal): AsyncIterable<Buffer> {
    return resumable(size, this.#http.retries(), signal, (range) =>
      this.#requestExpecting(
        `blobs/${digest}`,
        { headers: { range }, signal },
        range ? [200, 206, 416] : [200],
      ),
    );
  }

  async blobSize({ digest }: Descriptor): Promise<number | undefined> {
    const reply = await this.#withRetries(() => this.#request(`blobs/${digest}`, { method: "HEAD" }));
    reply.discard();
    if (reply.status === 404) {
      throw new InstallerError("content", `the registry lacks the layer ${digest}`);
    }
    if (reply.status !== 200) {
      return undefined;
    }
    return Number(reply.header("content-length")) || undefined;
  }

  /**
   * Yields the manifest at cosign's `.sig` tag, and then the referrers. They are listed by the referrers API or,
   * in a registry without it, at the fallback tag.
   */
  async *attachments(digest: string): AsyncGenerator<Buffer> {
    const signatures = await this.#fetchDocument(`manifests/${attachmentTag(digest)}.sig`, [404]);
    if (signatures) {
      yield signatures.bytes;
    }

    let page =
      (await this.#fetchDocument(`referrers/${digest}`, NO_REFERRERS_API)) ??
      (await this.#fetchDocument(`manifests/${attachmentTag(digest)}`, [404]));
    // Pages count against the limit too, so that an endless list of empty ones ends.
    for (let remaining = MAX_REFERRERS; page && remaining > 0; remaining--) {
      const index = parseManifest(page.bytes, "the list of referrers");
      const referrers = "manifests" in index ? index.manifests.slice(0, remaining) : [];
      // Registries get artifactType wrong, so every referrer is fetched.
      for (const referrer of referrers) {
        const found = await this.#fetchDocument(`manifests/${referrer.digest}`, [404]);
        if (found) {
          yield found.bytes;
        }
        remaining--;
      }
      page = page.nextPage ? await this.#fetchDocument(page.nextPage, []) : undefined;
    }
  }

  async #fetchManifest(tagOrDigest: string): Promise<Buffer> {
    // With no status that means "absent", a missing manifest throws.
    const document = (await this.#fetchDocument(`manifests/${tagOrDigest}`, [])) as RegistryDocument;
    return document.bytes;
  }

  /** Returns undefined if the registry answers with one of `absentStatuses`. */
  #fetchDocument(path: string, absentStatuses: readonly number[]): Promise<RegistryDocument | undefined> {
    return this.#withRetries(async () => {
      const reply = await this.#requestExpecting(path, { headers: { accept: ACCEPT } }, [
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
      return { bytes, nextPage: this.#nextPage(reply) };
    });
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

  #withRetries<T>(action: () => Promise<T>): Promise<T> {
    return this.#http.retries().run(this.#host.signal, action);
  }

  async #requestExpecting(path: string, query: HttpRequest, statuses: readonly number[]): Promise<HttpReply> {
    const reply = await this.#request(path, query);
    if (statuses.includes(reply.status)) {
      return reply;
    }
    throw await this.#http.statusError(reply, await this.#hintFor(reply.status));
  }

  async #hintFor(status: number): Promise<string | undefined> {
    if (status === 401 || status === 403) {
      return this.#authorizer.hint();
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

  /** Sends a request. If the registry answers 401, renews the authorization and sends the request again. */
  async #request(path: string, query: HttpRequest): Promise<HttpReply> {
    const url = new URL(path, this.#base);
    for (let renewals = 0; ; renewals++) {
      // An upload may go to another host, which gets no login.
      const authorization = url.origin === this.#base.origin ? this.#authorizer.header : undefined;
      const reply = await this.#http.fetch(url, { ...query, authorization });
      this.#reportWarnings(reply);
      const isChallenge = reply.status === 401 && reply.url.origin === this.#base.origin;
      if (!isChallenge || renewals === MAX_RENEWALS) {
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
