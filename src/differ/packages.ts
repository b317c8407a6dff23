import { posix } from "node:path";
import { InstallerError, locateError } from "../core/errors.ts";
import { DPKG_STATUS, type DpkgEntry, isInstalled, parseDpkgStatus } from "../distro/packages/dpkg/status.ts";
import type { SourceOptions } from "../net/options.ts";
import { type OciImage, readImage } from "../oci/image.ts";
import { layersOf } from "../oci/layers.ts";
import { openStore } from "../oci/open-store.ts";
import { isSquashfsSource, parseReference, withoutLogin } from "../oci/reference.ts";
import { Listing } from "../sources/squashfs/listing.ts";
import { checkSuperblock } from "../sources/squashfs/superblock.ts";
import { ImageContents } from "../sources/tree/contents.ts";
import { OPAQUE, WHITEOUT } from "../sources/tree/tree-writer.ts";
import type { Host } from "../system/exec/host.ts";
import { HOST_ARCHITECTURE } from "../system/host/architecture.ts";
import { fileArtifact } from "../trust/artifact.ts";
import { byName, type Package } from "./diff.ts";

/** Where distroless images have a file for each package. */
const STATUS_FOLDER = `${DPKG_STATUS}.d`;
const LARGEST_STATUS = 256 * 2 ** 20;

export interface Release {
  digest(): Promise<string>;
  readonly packages: readonly Package[];
}

/** The installed packages of an OCI image or a squashfs. Nothing is unpacked. */
export async function readRelease(
  host: Host,
  source: string,
  options: SourceOptions,
  architecture?: string,
): Promise<Release> {
  try {
    if (!isSquashfsSource(source)) {
      const image = await readImage(await openStore(host, parseReference(source), options), architecture);
      return { digest: async () => image.digest, packages: packagesIn(await statusOfImage(host, image)) };
    }
    const file = posix.resolve(source);
    checkSuperblock(file);
    const listing = await Listing.read(host, file);
    const texts = [];
    for (const path of statusFiles(listing)) {
      texts.push(await listing.read(path, LARGEST_STATUS));
    }
    const digest = async (): Promise<string> =>
      `sha256:${(await fileArtifact(file, host.signal).digest("sha256")).toString("hex")}`;
    return { digest, packages: packagesIn(texts) };
  } catch (error) {
    throw locateError(withoutLogin(source), error);
  }
}

function statusFiles(files: { list(directory: string): string[] }): string[] {
  return [
    DPKG_STATUS,
    ...files
      .list(STATUS_FOLDER)
      .filter((name) => !name.endsWith(".md5sums"))
      .map((name) => `${STATUS_FOLDER}/${name}`),
  ];
}

/** The top layer that writes the database has the last word, so lower ones are read only where a link or a whiteout may matter. */
async function statusOfImage(host: Host, image: OciImage): Promise<(string | undefined)[]> {
  const layers = layersOf(image);
  const keeps = (path: string): boolean => /\/(status(-old|-new)?|status\.d\/[^/]+)$/.test(path);
  for (const layer of layers.toReversed()) {
    let isPlain = true;
    const contents = await ImageContents.scan(host, [layer], keeps, (path, { type }) => {
      const hidden = path.replace(`/${OPAQUE}`, "").replace(`/${WHITEOUT}`, "/") || "/";
      const isOnTheWay = `${DPKG_STATUS}/`.startsWith(hidden === "/" ? hidden : `${hidden}/`);
      const isUsual = hidden === path && type === (path === DPKG_STATUS ? "file" : "directory");
      if (
        isOnTheWay ? !isUsual : /\/dpkg\/(\.wh\.)?status(\.d\/.*|\.d)?$/.test(path) && type !== "directory"
      ) {
        isPlain = false;
      }
    });
    if (!isPlain) {
      break;
    }
    const status = contents.read(DPKG_STATUS)?.toString();
    if (status?.trim()) {
      return [status];
    }
    if (status !== undefined) {
      break;
    }
  }
  let contents = await ImageContents.scan(host, layers, keeps);
  const origins = new Set(statusFiles(contents).map((path) => contents.originOf(path)));
  if (![...origins].every(keeps)) {
    contents = await ImageContents.scan(host, layers, (path) => origins.has(path));
  }
  return statusFiles(contents).map((path) => contents.read(path)?.toString());
}

/** As dpkg names them: one of another architecture than the system's own has that after a colon. */
function packagesIn(texts: readonly (string | undefined)[]): Package[] {
  if (texts.every((text) => text === undefined)) {
    throw new InstallerError("content", `it has no ${DPKG_STATUS}`);
  }
  // The first is dpkg's own file. Where that lists anything, the folder beside it does not count.
  const entries = (texts[0]?.trim() ? texts.slice(0, 1) : texts)
    .flatMap((text) => parseDpkgStatus(text ?? ""))
    .filter(isInstalled);
  const native = nativeArchitecture(entries);
  return entries
    .map(({ name, version, architecture }) => ({
      name: ["", "all", native].includes(architecture) ? name : `${name}:${architecture}`,
      version,
    }))
    .sort(byName);
}

/** That of dpkg itself; without that package, this machine's if any has it, so that two images are named alike. */
function nativeArchitecture(entries: readonly DpkgEntry[]): string {
  const all = [...new Set(entries.map(({ architecture }) => architecture))]
    .filter((name) => !["", "all"].includes(name))
    .sort();
  return (
    entries.find(({ name }) => name === "dpkg")?.architecture ??
    all.find((name) => name === HOST_ARCHITECTURE) ??
    all[0] ??
    ""
  );
}
