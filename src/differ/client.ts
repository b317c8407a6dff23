import { collectDocument } from "../core/documents.ts";
import { InstallerError } from "../core/errors.ts";
import { isObject, type JsonObject, objectIn } from "../core/json.ts";
import { HttpClient, type Query } from "../net/http.ts";
import type { SourceOptions } from "../net/options.ts";
import type { Host } from "../system/exec/host.ts";
import { byName, CHANGE_KINDS, type Package, type PackageChange, type PackageDiff } from "./diff.ts";

/** Talks to a Differ server, ours or the original. */
export class DifferClient {
  readonly #host: Host;
  readonly #base: URL;
  readonly #http: HttpClient;
  readonly #authorization: string | undefined;

  constructor(host: Host, url: string, options: SourceOptions, login?: { user: string; password: string }) {
    if (!/^https?:\/\//i.test(url) || !URL.canParse(url)) {
      throw new InstallerError("usage", "the Differ server's address is not an HTTP URL");
    }
    this.#host = host;
    this.#base = new URL(url.replace(/\/*$/, "/"));
    this.#http = new HttpClient(host, options);
    const encoded = login && Buffer.from(`${login.user}:${login.password}`).toString("base64");
    for (const secret of [encoded, login?.password]) {
      if (secret) {
        host.concealText(secret);
      }
    }
    this.#authorization = encoded && `Basic ${encoded}`;
  }

  async diff(image: string, old_digest: string, new_digest: string): Promise<PackageDiff> {
    const answer = await this.#expect(`images/${encodeURIComponent(image)}/diff`, {
      body: JSON.stringify({ old_digest, new_digest }),
    });
    // The original spells a cached answer's keys with capitals.
    const lists = new Map(Object.entries(answer).map(([key, value]) => [key.toLowerCase(), value]));
    if (!CHANGE_KINDS.some((kind) => lists.has(kind))) {
      throw new InstallerError("registry", `${this.#base.host} answered with no diff`);
    }
    const changes = (kind: string): PackageChange[] =>
      [lists.get(kind)].flat().filter(isObject).map(toChange).sort(byName);
    return {
      added: changes("added"),
      downgraded: changes("downgraded"),
      removed: changes("removed"),
      upgraded: changes("upgraded"),
    };
  }

  /** Adds the image too if it is new. False if the server has that release already. */
  async publish(
    image: { name: string; url: string },
    release: { digest: string; date?: string; packages: readonly Package[] },
  ): Promise<boolean> {
    const path = `images/${encodeURIComponent(image.name)}`;
    const post = (body: object): Query => ({
      method: "POST",
      body: JSON.stringify(body),
      authorization: this.#authorization,
    });
    const isListed = async (): Promise<boolean | undefined> => {
      const { status, json } = await this.#ask(path, {});
      const releases = isObject(json.image) ? [json.image.releases].flat().filter(isObject) : [];
      return status === 200 ? releases.some(({ digest }) => digest === release.digest) : undefined;
    };
    // Another publisher may have been quicker, or an answer may have been lost.
    const unless =
      (isDone: () => Promise<boolean>) =>
      async (error: unknown): Promise<void> => {
        if (!(await isDone().catch(() => false))) {
          throw error;
        }
      };
    const listed = await isListed();
    if (listed) {
      return false;
    }
    if (listed === undefined) {
      await this.#expect("images/new", post(image)).catch(
        unless(async () => (await isListed()) !== undefined),
      );
    }
    await this.#expect(`${path}/new`, post(release)).catch(unless(async () => (await isListed()) === true));
    return true;
  }

  async #expect(path: string, query: Query): Promise<JsonObject> {
    const { status, json } = await this.#ask(path, query);
    if (status === 200) {
      return json;
    }
    const reason = typeof json.error === "string" ? `: ${this.#host.mask(json.error).slice(0, 200)}` : "";
    const hint =
      query.method === "POST"
        ? { 401: "check the user and the password", 404: "a server without users is read-only" }[status]
        : undefined;
    throw new InstallerError("registry", `${this.#base.host} answered ${status}${reason}`, { hint });
  }

  #ask(path: string, query: Query): Promise<{ status: number; json: JsonObject }> {
    return this.#http.retries().run(this.#host.signal, async () => {
      const reply = await this.#http.fetch(new URL(path, this.#base), {
        ...query,
        headers: { "content-type": query.body && "application/json" },
      });
      return {
        status: reply.status,
        json: objectIn((await collectDocument(reply.body, "the answer")).toString()),
      };
    });
  }
}

function toChange({ name, new_version, previous_version, old_version }: JsonObject): PackageChange {
  const text = (value: unknown): string | undefined =>
    typeof value === "string" && value !== "" ? value : undefined;
  return {
    name: String(name),
    new_version: text(new_version),
    previous_version: text(previous_version ?? old_version),
  };
}
