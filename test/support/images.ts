import { createHash } from "node:crypto";
import { mkdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { gzipSync } from "node:zlib";
import tar from "tar-stream";

export const ARCHITECTURE = process.arch === "x64" ? "amd64" : process.arch;
export const sha256 = (bytes) => `sha256:${createHash("sha256").update(bytes).digest("hex")}`;

export const file = (name, content = name, more = {}) => ({ name, type: "file", content, ...more });
export const directory = (name, more = {}) => ({ name, type: "directory", ...more });
export const symlink = (name, linkname) => ({ name, type: "symlink", linkname });
export const hardlink = (name, linkname) => ({ name, type: "link", linkname });

/** A tar archive with exactly these entries, written by a library that the program does not use. */
export function layerOf(entries) {
  const pack = tar.pack();
  for (const [index, { content, ...header }] of entries.entries()) {
    pack.entry({ mtime: new Date(1e12 + index * 1000), ...header }, content ?? "");
  }
  pack.finalize();
  return buffer(pack);
}

/** Writes an OCI layout blob by blob, so that tests can also make wrong ones. */
export class Layout {
  #manifests = [];

  constructor(folder) {
    this.folder = folder;
    rmSync(folder, { recursive: true, force: true });
    mkdirSync(join(folder, "blobs/sha256"), { recursive: true });
    writeFileSync(join(folder, "oci-layout"), '{"imageLayoutVersion":"1.0.0"}');
  }

  pathOf({ digest }) {
    return join(this.folder, "blobs", digest.replace(":", "/"));
  }

  blob(kind, content) {
    const bytes = Buffer.isBuffer(content) ? content : Buffer.from(JSON.stringify(content));
    const descriptor = {
      mediaType: `application/vnd.oci.image.${kind}`,
      digest: sha256(bytes),
      size: bytes.length,
    };
    writeFileSync(this.pathOf(descriptor), bytes);
    return descriptor;
  }

  image(tars, { architecture = ARCHITECTURE, gzip = true, diffIds = tars.map(sha256) } = {}) {
    const layers = tars.map((bytes) =>
      gzip ? this.blob("layer.v1.tar+gzip", gzipSync(bytes, { level: 1 })) : this.blob("layer.v1.tar", bytes),
    );
    const config = this.blob("config.v1+json", {
      os: "linux",
      architecture,
      rootfs: { type: "layers", diff_ids: diffIds },
    });
    const mediaType = "application/vnd.oci.image.manifest.v1+json";
    const descriptor = this.blob("manifest.v1+json", { schemaVersion: 2, mediaType, config, layers });
    return { descriptor: { ...descriptor, platform: { os: "linux", architecture } }, layers, config };
  }

  index(manifests) {
    return this.blob("index.v1+json", {
      schemaVersion: 2,
      mediaType: "application/vnd.oci.image.index.v1+json",
      manifests,
    });
  }

  untag(name) {
    this.#manifests = this.#manifests.filter(({ annotations }) => !Object.values(annotations).includes(name));
  }

  tag(name, { platform: _, ...descriptor }) {
    this.#manifests.push({ ...descriptor, annotations: { "org.opencontainers.image.ref.name": name } });
    writeFileSync(
      join(this.folder, "index.json"),
      JSON.stringify({ schemaVersion: 2, manifests: this.#manifests }),
    );
  }
}

/** Writes the layout `image` with the tag v1. A layer is a tar archive or a list of entries. */
export async function makeImage(machine, layers, options) {
  const layout = new Layout(join(machine.folder, "image"));
  const image = layout.image(
    await Promise.all(layers.map((layer) => (Buffer.isBuffer(layer) ? layer : layerOf(layer)))),
    options,
  );
  layout.tag("v1", image.descriptor);
  return { layout, ...image };
}

/**
 * A bash function that lists all that can differ between two trees, leaving out what an install
 * adds. Times of directories are listed apart, since only some have a stated one.
 */
export const DESCRIBE_TREE = `
  describe_tree() (
    cd "$1"
    export LC_ALL=C
    entries() {
      find . -mindepth 1 \\( -name lost+found -o -path ./var/storage -o -path ./.oci_digest -o -path ./etc/fstab \\
        -o -path ./etc/crypttab -o -path ./etc/machine-id \\) -prune -o "$@"
    }
    {
      entries -type d -printf '%p d %m %U:%G\\n'
      entries ! -type d -printf '%p %y %m %U:%G %s %n %.17T@ %l\\n'
      entries -type f -exec sha256sum {} +
      entries -type b,c -exec stat --format='%n %t:%T' {} +
      entries -print0 | xargs -0 getfattr --no-dereference --dump --match=- --encoding=hex | awk '/^# file/ { file = $0 } /=/ { print file, $0 }'
    } | sort | cat -v
  )`;
