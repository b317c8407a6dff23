import { rmSync } from "node:fs";
import { resolve } from "node:path";
import { TYPICAL_COMPRESSION_RATIO } from "../../archive/compression.ts";
import { bootloaderOf } from "../../bootloaders/registry.ts";
import { asInstallerError, InstallerError } from "../../core/errors.ts";
import { newestKernel } from "../../distro/kernels.ts";
import { databaseOf } from "../../distro/packages/registry.ts";
import { isUrl, NETWORK_DEFAULTS, shownSource } from "../../net/options.ts";
import { checkLayersPresent, type ImageDocuments, type OciImage } from "../../oci/image.ts";
import type { Layer } from "../../oci/layers.ts";
import { ImageStorage } from "../../oci/storage.ts";
import { unpackLayers } from "../../sources/oci/unpack.ts";
import type { SourceSpec } from "../../sources/open.ts";
import { openSource } from "../../sources/open.ts";
import type { Destination } from "../../sources/source.ts";
import { ImageContents } from "../../sources/tree/contents.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { copyTree, entryExists, removeTree } from "../../system/files/trees.ts";
import type { PackageLists } from "../packages/lists.ts";
import { readApplied } from "../packages/lists.ts";
import { PRISTINE_ETC, STORAGE } from "../state/paths.ts";
import type { Session } from "../system/session.ts";
import type { AbSystem, MountedVolumes } from "../system/system.ts";
import { usedBytes } from "../transaction/space.ts";

type OnProgress = Destination["onProgress"];

/** What a future root is made from. */
export interface Payload {
  readonly digest: string;
  /** Its name, for people. */
  readonly image: string;
  readonly documents?: ImageDocuments;
  /** What must be added to the storage. */
  readonly missingBytes: number;
  /** What is needed beside the storage meanwhile. */
  readonly scratchBytes?: number;
  /** For a dry run: finds, without writing, what `prepare` would refuse. */
  rehearse?(): Promise<void>;
  /** What it takes of a root, as far as is known without reading it. */
  readonly likelyBytes: number;
  /** The layered packages that it has already. */
  readonly layered?: PackageLists;
  /** Gets all of it to this machine and checks it, while both roots are still whole. Gives what it takes of a root. */
  prepare(onProgress: OnProgress): Promise<number>;
  write(root: RootFiles, onProgress: OnProgress): Promise<void>;
}

export function storageOf({ files }: AbSystem): ImageStorage {
  return new ImageStorage(files.locate(STORAGE));
}

/** The images of the roots that are whole, by the roots' labels. */
export function storedImages(
  system: AbSystem,
  { roots, volumes } = system.state,
): Map<string, ImageDocuments> {
  return new Map(
    (["a", "b"] as const).flatMap((slot) => {
      const image = storageOf(system).find(roots[slot]?.digest ?? "");
      return image ? [[volumes[slot].label, image] as const] : [];
    }),
  );
}

/** An image whose layers go through the storage. `provide` adds those with the given indexes to it. */
export function layeredPayload(
  { host, system }: Session,
  documents: ImageDocuments,
  image: string,
  provide: (missing: readonly number[], onProgress: OnProgress) => Promise<void>,
): Payload {
  const storage = storageOf(system);
  const others = [...storedImages(system).values()];
  const { layers: blobs } = documents.manifest;
  const { diffIds } = documents.config;
  const missing = (): number[] =>
    storage
      .layersOf(documents, others)
      .flatMap((layer, index) => (layer || diffIds.indexOf(diffIds[index] ?? "") < index ? [] : index));
  let checked: { layers: Layer[]; contents: ImageContents } | undefined;
  const check = async (onProgress: OnProgress): Promise<ImageContents> => {
    await provide(missing(), onProgress);
    storage.add(documents, others);
    const layers = storage.layersOf(documents).filter((layer) => layer !== undefined);
    checked = { layers, contents: await ImageContents.scan(host, layers) };
    return checked.contents;
  };
  /** A stored layer may have rotted. True if there was such a one. */
  const dropDamaged = async (stored: readonly (Layer | undefined)[]): Promise<boolean> => {
    const damaged = await storage.damagedAmong(host, stored);
    for (const path of damaged) {
      host.warn(`the stored layer ${path.slice(storage.folder.length + 1)} is damaged, and is removed`);
      rmSync(path, { force: true });
    }
    return damaged.length > 0;
  };
  return {
    digest: documents.digest,
    image,
    documents,
    missingBytes: missing().reduce((sum, index) => sum + (blobs[index]?.size ?? 0), 0),
    likelyBytes: blobs.reduce(
      (sum, { digest, size }, index) =>
        sum + size * (digest === diffIds[index] ? 1 : TYPICAL_COMPRESSION_RATIO),
      0,
    ),
    async prepare(onProgress) {
      const stored = storage.layersOf(documents, others);
      const contents = await check(onProgress).catch(async (error: unknown) => {
        const used = [...stored, ...storage.layersOf(documents).filter((_, index) => stored[index])];
        if (asInstallerError(error).category === "content" && (await dropDamaged(used))) {
          return check(onProgress);
        }
        throw error;
      });
      newestKernel(contents.list("/boot"));
      return contents.peakBytes;
    },
    async write(root, onProgress) {
      if (!checked) {
        throw new Error("the image was not prepared");
      }
      await unpackLayers(host, checked.layers, checked.contents.tarBytes, {
        root: root.root,
        mountpoints: [],
        onProgress,
      });
      root.write("/.oci_digest", documents.digest);
    },
  };
}

/** Downloads only the layers whose content the storage lacks. */
export function downloadedPayload(session: Session, image: OciImage, name: string): Payload {
  const { host, system, network } = session;
  return layeredPayload(session, image, name, async (missing, onProgress) => {
    const layers = image.manifest.layers.filter((_, index) => missing.includes(index));
    await checkLayersPresent({ ...image, manifest: { ...image.manifest, layers } });
    const parallel =
      network.parallelDownloads ?? (system.config.maxParallelDownloads || NETWORK_DEFAULTS.parallelDownloads);
    await storageOf(system).fetch(image, layers, { parallel, signal: host.signal, onProgress });
  });
}

/** A source that is one file, such as a squashfs. It has no layers, so the system stores nothing of it. */
export async function filePayload({ host, network }: Session, spec: SourceSpec): Promise<Payload> {
  const source = await openSource(host, spec, network, { fetchesNow: true });
  const bytes = (await source.measure([], false)).byMountpoint.get("/")?.likely ?? source.unpackedBytes;
  return {
    digest: (await source.digest?.()) ?? "",
    image: isUrl(spec.source) ? shownSource(spec.source) : resolve(spec.source),
    missingBytes: 0,
    likelyBytes: bytes,
    async prepare() {
      if (source.files) {
        newestKernel(source.files.list("/boot"));
      }
      return bytes;
    },
    write: (root, onProgress) => source.unpack({ root: root.root, mountpoints: [], onProgress }),
  };
}

/** The present root's image again, without the network. */
export function presentPayload(session: Session, parts: MountedVolumes): Payload {
  const { system } = session;
  const { digest = "", image = "" } = system.state.roots[system.present] ?? {};
  const documents = storageOf(system).find(digest);
  if (!documents || storageOf(system).layersOf(documents).includes(undefined)) {
    return copiedPayload(session, parts, { digest, image });
  }
  return layeredPayload(session, documents, image, async (missing) => {
    if (missing.length > 0) {
      throw new InstallerError("content", "a stored layer of the present image was damaged", {
        hint: "try again, or fetch it with upgrade --force",
      });
    }
  });
}

/** A copy of the present root, where its image is not stored, as after an install from a squashfs. */
function copiedPayload(
  { host, system }: Session,
  { root: present, init, boot }: MountedVolumes,
  names: Pick<Payload, "digest" | "image">,
): Payload {
  const bytes = usedBytes(present.root);
  const kernels = `/${system.state.volumes[system.present].label}`;
  return {
    ...names,
    missingBytes: 0,
    likelyBytes: bytes,
    layered: readApplied(present),
    prepare: async () => bytes,
    async write(root) {
      await copyTree(host, present.root, root.root);
      await restorePristine(root);
      for (const name of init.list(kernels).filter((file) => file !== bootloaderOf(boot).entryFile)) {
        await copyTree(host, init.locate(`${kernels}/${name}`), root.locateEntry(`/boot/${name}`));
      }
      // An install wrote the package manager's state only to the shared /var.
      const { folder: databaseFolder, manager } = databaseOf(present);
      for (const path of [databaseFolder, ...manager.stateFolders].filter(
        (folder) => system.files.exists(folder) && !entryExists(root.locateEntry(folder)),
      )) {
        await copyTree(host, system.files.locate(path), root.locateEntry(path));
      }
      for (const path of [...manager.workFolders, "/var/tmp"]) {
        root.makeDirectory(path);
      }
    },
  };

  /** The installer that ABRoot's systems come from leaves its own changes in the root's /etc. */
  async function restorePristine(root: RootFiles): Promise<void> {
    if (!root.exists(PRISTINE_ETC)) {
      return;
    }
    await removeTree(host, root.locateEntry("/etc"));
    await copyTree(host, root.locate(PRISTINE_ETC), root.locateEntry("/etc"));
  }
}
