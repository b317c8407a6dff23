// The referrers of a manifest are the manifests that name it as their subject, such as signatures and deltas.
// A registry with the referrers API lists them itself. In any other, clients keep the list in an index under a
// fallback tag.

import { setTimeout as sleep } from "node:timers/promises";
import { asInstallerError, InstallerError, locateError } from "../../core/errors.ts";
import { fromEach } from "../../core/iterables.ts";
import { type JsonObject, memberAt, parseJsonObject, textOf } from "../../core/json.ts";
import type { Host } from "../../system/exec/host.ts";
import { digestOf } from "../digest.ts";
import { attachmentTag } from "../image.ts";
import { type Descriptor, MEDIA_TYPES, referrerEntryOf, toDescriptor } from "../manifest.ts";
import { DIGEST } from "../reference.ts";
import type { RegistryClient, RegistryDocument } from "./client.ts";

const MAX_REFERRERS = 200;
const MAX_PAGES = 200;
/** How a registry says that it has no such API or tag. The spec says 404; older registries answer otherwise. */
const ABSENT = [400, 401, 403, 404, 405, 406, 501];
/** A caller that asks for one type can do without it, and should not wait minutes for a failing server. */
export const OPTIONAL_RETRIES = 2;
const MAX_TAG_UPDATES = 8;
/** How long another client's update of the tag is given to land, before the tag is read back. */
const SETTLE_MS = 250;
const PRECONDITION_FAILED = 412;
const IMMUTABLE_HINT = "if the repository's tags are immutable, exempt those that start with sha256-";

type Filter = (referrer: Descriptor) => boolean;

/** The index at the fallback tag. Its entries stay raw, so that what other tools wrote is written back whole. */
interface TaggedList {
  readonly index: JsonObject;
  readonly entries: readonly unknown[];
  /** The headers that make a write fail if the tag has changed since it was read. */
  readonly condition: Readonly<Record<string, string | undefined>>;
}

export class Referrers {
  readonly #host: Host;
  readonly #client: RegistryClient;
  readonly #subject: string;
  readonly #tag: string;

  constructor(host: Host, client: RegistryClient, subject: string) {
    this.#host = host;
    this.#client = client;
    this.#subject = subject;
    this.#tag = attachmentTag(subject);
  }

  /**
   * Yields the API's referrers, and then the tag's. Both are read, since a registry may have gained the API after
   * the tag was written, and some answer the API with an empty list though they lack it.
   */
  async *list(isWanted: Filter, maxRetries?: number): AsyncGenerator<Descriptor> {
    const seen = new Set<string>();
    const paths = [`referrers/${this.#subject}`, `manifests/${this.#tag}`];
    for await (const referrer of fromEach(paths, (path) => this.#listedAt(path, maxRetries))) {
      if (isWanted(referrer) && !seen.has(referrer.digest)) {
        seen.add(referrer.digest);
        yield referrer;
      }
      if (seen.size === MAX_REFERRERS) {
        return;
      }
    }
  }

  async ofType(type: string): Promise<Descriptor[]> {
    const referrers: Descriptor[] = [];
    for await (const referrer of this.list(({ artifactType }) => artifactType === type, OPTIONAL_RETRIES)) {
      referrers.push(referrer);
    }
    return referrers;
  }

  /** Sees to it that a manifest which has been pushed is listed, and that those with the digests `replaced` are not. */
  async add(manifest: Buffer, replaced: readonly string[]): Promise<void> {
    const digest = digestOf(manifest);
    const outdated = replaced.filter((other) => other !== digest);

    // Registries without the API have sent the OCI-Subject header, so only the API's own list is believed.
    const byApi = await this.#foundByApi([digest, ...outdated]);
    const entry = byApi.has(digest) ? undefined : referrerEntryOf(manifest);
    if (entry || outdated.length > 0) {
      await this.#updateTag(entry, outdated).catch((error: unknown) => {
        throw locateError(`the list of referrers at the tag ${this.#tag}`, error);
      });
    }
    for (const other of outdated.filter((candidate) => byApi.has(candidate))) {
      await this.#delete(other);
    }
  }

  async *#listedAt(path: string, maxRetries?: number): AsyncGenerator<Descriptor> {
    let page = await this.#client.fetchDocument(path, ABSENT, maxRetries);
    for (let count = 0; page && count < MAX_PAGES; count++) {
      // What is no index lists nothing: a proxy may answer any unknown path with a web page.
      for (const entry of entriesOf(parseJsonObject(page.bytes.toString())) ?? []) {
        // One entry that cannot be read must not hide the others.
        if (DIGEST.test(digestIn(entry)) && Number.isSafeInteger(memberAt(entry, "size"))) {
          yield toDescriptor(entry, "the list of referrers");
        }
      }
      page = page.nextPage ? await this.#client.fetchDocument(page.nextPage, [], maxRetries) : undefined;
    }
  }

  async #foundByApi(digests: readonly string[]): Promise<Set<string>> {
    const found = new Set<string>();
    for await (const { digest } of this.#listedAt(`referrers/${this.#subject}`)) {
      if (digests.includes(digest)) {
        found.add(digest);
      }
    }
    return found;
  }

  /** Many registries ignore the condition on a write, so the tag is also read back until it holds the change. */
  async #updateTag(added: Descriptor | undefined, removed: readonly string[]): Promise<void> {
    for (let updates = 0; ; updates++) {
      const list = await this.#readTag();
      const kept = list.entries.filter((entry) => !removed.includes(digestIn(entry)));
      const missing = added && !kept.some((entry) => digestIn(entry) === added.digest) ? [added] : [];
      if (missing.length === 0 && kept.length === list.entries.length) {
        return;
      }
      if (updates === MAX_TAG_UPDATES) {
        throw new InstallerError("registry", `it did not keep the change, in ${updates} attempts`, {
          hint: `try again when nothing else is attaching to this image; ${IMMUTABLE_HINT}`,
        });
      }
      await this.#writeTag(list, [...kept, ...missing]);
      // The random part keeps two clients from overwriting each other in step.
      await sleep(SETTLE_MS * (1 + Math.random()));
      this.#host.signal.throwIfAborted();
    }
  }

  /** Only a 404 counts as an empty list. To take another refusal for one would overwrite the signatures. */
  async #readTag(): Promise<TaggedList> {
    const document = await this.#client.fetchDocument(`manifests/${this.#tag}`, [404]);
    if (!document) {
      const index = { schemaVersion: 2, mediaType: MEDIA_TYPES.index };
      return { index, entries: [], condition: { "if-none-match": "*" } };
    }
    const index = parseJsonObject(document.bytes.toString());
    const entries = entriesOf(index);
    if (!entries) {
      throw new InstallerError("content", "it is not an index, and is left as it is", {
        hint: "move what has that tag to another one",
      });
    }
    return { index, entries, condition: { "if-match": strongEtagOf(document) } };
  }

  async #writeTag({ index, condition }: TaggedList, entries: readonly unknown[]): Promise<void> {
    const write = (manifests: readonly unknown[]): Promise<void> =>
      this.#client.putManifest(this.#tag, Buffer.from(JSON.stringify({ ...index, manifests })), {
        headers: condition,
        otherStatuses: [PRECONDITION_FAILED],
      });
    try {
      await write(entries);
    } catch (error) {
      // A registry refuses an index that lists a manifest which has been deleted since.
      const existing = await this.#withoutDeleted(entries);
      if (existing.length === entries.length) {
        const { category, message, hint } = asInstallerError(error);
        throw new InstallerError(category, message, {
          hint: hint ?? (category === "registry" ? IMMUTABLE_HINT : undefined),
          cause: error,
        });
      }
      await write(existing);
    }
  }

  async #withoutDeleted(entries: readonly unknown[]): Promise<unknown[]> {
    const existing: unknown[] = [];
    for (const entry of entries) {
      const digest = digestIn(entry);
      if (!DIGEST.test(digest) || (await this.#client.fetchDocument(`manifests/${digest}`, [404]))) {
        existing.push(entry);
      }
    }
    return existing;
  }

  /** The API lists a manifest for as long as it exists. Many registries let nobody delete one. */
  async #delete(digest: string): Promise<void> {
    try {
      const reply = await this.#client.requestExpecting(
        `manifests/${digest}`,
        { method: "DELETE" },
        [200, 202, 204, 404],
      );
      reply.discard();
    } catch (error) {
      this.#host.signal.throwIfAborted();
      this.#host.warn(
        `the replaced ${digest} cannot be deleted, and stays listed: ${asInstallerError(error).message}`,
      );
    }
  }
}

/** Returns undefined for a document that is not an index. Go's tools write an empty list as null. */
function entriesOf({ manifests }: JsonObject): unknown[] | undefined {
  if (manifests === null) {
    return [];
  }
  return Array.isArray(manifests) ? manifests : undefined;
}

const digestIn = (entry: unknown): string => textOf(memberAt(entry, "digest"));

/** A weak ETag, which a compressing proxy makes of a strong one, never satisfies If-Match. */
const strongEtagOf = ({ etag }: RegistryDocument): string | undefined =>
  etag?.startsWith("W/") ? undefined : etag;
