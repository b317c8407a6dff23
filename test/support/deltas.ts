import { createCipheriv, createHash } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { gunzipSync } from "node:zlib";
import tar from "tar-stream";
import { beforeAll, beforeEach, expect } from "vitest";
import { useLocalMachine } from "./fixtures.ts";
import { file, Layout, layerOf, sha256 } from "./images.ts";
import { SKOPEO_COPY } from "./registry.ts";

/** Bytes that no compressor shrinks, and the same for the same seed. */
export function noise(seed, size) {
  const key = createHash("sha256").update(seed).digest();
  return createCipheriv("aes-256-ctr", key, Buffer.alloc(16)).update(Buffer.alloc(size));
}

export const inserted = (bytes, at, text) =>
  Buffer.concat([bytes.subarray(0, at), Buffer.from(text), bytes.subarray(at)]);

export function flipped(bytes, at) {
  const copy = Buffer.from(bytes);
  copy[at] ^= 1;
  return copy;
}

/** A tar's members in order, each with its `content` and the `offset` of its header. */
export async function membersOf(bytes) {
  const members = [];
  for await (const entry of tar.extract().end(bytes)) {
    members.push({ ...entry.header, offset: entry.offset, content: await buffer(entry) });
  }
  return members;
}

export const archiveOf = (members) => layerOf(members.map(({ name, content }) => file(name, content)));

export const BASE = [file("base", noise("base", 40_000))];

/** An app's layer, of which a version changes only the end, so that even its gzip can be patched. */
export const appLayer = (version, app = "app") => [
  file(app, noise(app, 200_000)),
  file("release", `${version}\n`),
];

/** The layout `image` with v1, v2 and `other`, and the ways to run the delta commands beside it. */
class Deltas {
  images = {};

  constructor(machine) {
    this.machine = machine;
    this.layout = new Layout(this.path("image"));
  }

  path(name) {
    return join(this.machine.folder, name);
  }

  read(name) {
    return readFileSync(this.path(name));
  }

  write(name, content) {
    writeFileSync(this.path(name), Buffer.isBuffer(content) ? content : JSON.stringify(content));
  }

  /** A layer is a tar or a list of entries. */
  async build(tag, layers, options) {
    const tars = await Promise.all(layers.map((layer) => (Buffer.isBuffer(layer) ? layer : layerOf(layer))));
    const image = this.layout.image(tars, options);
    this.layout.tag(tag, image.descriptor);
    this.images[tag] = { ...image, digest: image.descriptor.digest, diffIds: tars.map(sha256) };
    return this.images[tag];
  }

  /** Checks the status, and that no scratch file is left. */
  async run(words, { status = 0, before = "", program = this.machine.program } = {}) {
    const result = await this.machine.exec(`
      TMPDIR=$PWD/tmp ${before} ${program} delta ${words}; status=$?
      find . -name '.installer-*' -printf 'left behind: %p\\n' -o -path './tmp/*' -printf 'left behind: %p\\n' >&2
      exit $status`);
    expect(result.status, `${words}:\n${result.stdout}${result.stderr}`).toBe(status);
    expect(result.stderr).not.toMatch(/^\s+at .*:\d+:\d+|left behind/m);
    return result;
  }

  async json(words, options) {
    return JSON.parse((await this.run(`${words} --json`, options)).stdout);
  }

  /** Like `run`, and checks that no file is made or changed. */
  async runUnwritten(words, options) {
    const listing = () => this.machine.sh("find . -type d -print -o -printf '%p %s %T@\\n' | sort");
    const before = await listing();
    const result = await this.run(words, options);
    expect(await listing(), words).toBe(before);
    return result;
  }

  /** What is said of bad content. */
  async refusal(words) {
    return (await this.runUnwritten(words, { status: 4 })).stderr;
  }

  /** skopeo reads an image and checks its blobs; its config and tars must be those of `tag`. Gives its digest. */
  async expectImage(reference, tag, flags = "") {
    await this.machine.sh(`rm -rf copy; ${SKOPEO_COPY} ${flags} ${reference} dir:copy`);
    const manifest = this.read("copy/manifest.json");
    const { config, layers } = JSON.parse(manifest);
    const tars = layers
      .map(({ digest }) => this.read(`copy/${digest.slice(7)}`))
      .map((bytes) => (bytes[0] === 0x1f && bytes[1] === 0x8b ? gunzipSync(bytes) : bytes));
    expect(tars.map(sha256), reference).toEqual(this.images[tag].diffIds);
    if (!reference.startsWith("docker-archive:")) {
      expect(config.digest).toBe(this.images[tag].config.digest);
    }
    return sha256(manifest);
  }
}

/** Each test starts with an empty folder `out`. */
export function useDeltas() {
  const deltas = new Deltas(useLocalMachine({ keepDisks: true }));
  beforeAll(async () => {
    await deltas.machine.sh("mkdir tmp");
    await deltas.build("v1", [BASE, appLayer("v1")]);
    await deltas.build("v2", [BASE, appLayer("v2")]);
    await deltas.build("other", [[file("other", noise("other", 1000))]]);
  });
  beforeEach(() => deltas.machine.sh("rm -rf out; mkdir out"));
  return deltas;
}

export const FORMATS = ["installer", "diffah"];
