import { randomBytes } from "node:crypto";
import { closeSync, openSync, statfsSync, unlinkSync } from "node:fs";
import { join } from "node:path";
import { TYPICAL_COMPRESSION_RATIO } from "../../archive/compression.ts";
import { InstallerError } from "../../core/errors.ts";
import { MiB } from "../../core/sizes.ts";
import { HttpClient, type Reply } from "../../net/http.ts";
import type { SourceOptions } from "../../net/options.ts";
import { rangeOf, resumable } from "../../net/resume.ts";
import type { Host } from "../../system/exec/host.ts";
import { writeFailure } from "../../system/files/write-errors.ts";
import { mountAbove } from "../../system/mount/mounts.ts";
import type { Destination, ImageSource } from "../source.ts";
import { writeAt } from "../tree/disk-writes.ts";
import { openSquashfs } from "./source.ts";
import { readSuperblock, SUPERBLOCK } from "./superblock.ts";

/** A squashfs at a URL. unsquashfs has to seek, so the file is first fetched onto the new system's own disk. */
export async function openRemoteSquashfs(
  host: Host,
  source: string,
  options: SourceOptions,
  check?: (file: string) => Promise<void>,
): Promise<ImageSource> {
  const url = new URL(source);
  const http = new HttpClient(host, options);
  const get = async (range: string | undefined): Promise<Reply> => {
    const reply = await http.fetch(url, { headers: { range } });
    if ([200, ...(range ? [206, 416] : [])].includes(reply.status)) {
      return reply;
    }
    throw await http.refusal(reply, "check the address");
  };
  const { head, total, version } = await http.retries().run(host.signal, async () => {
    const reply = await get(`bytes=0-${SUPERBLOCK - 1}`);
    let head = Buffer.alloc(0);
    for await (const chunk of reply.body) {
      head = Buffer.concat([head, chunk]);
      if (head.length >= SUPERBLOCK) {
        break;
      }
    }
    return { head, total: rangeOf(reply).total, version: versionOf(reply) };
  });
  const { usedBytes, dataBytes } = readSuperblock(head, total);
  const size = total ?? usedBytes;
  let file: string | undefined;
  let release = (): void => {};

  return {
    tools: ["unsquashfs"],
    paths: [],
    unpackedBytes: dataBytes * TYPICAL_COMPRESSION_RATIO,
    // The file itself lies beside what comes out of it.
    measure: async () => ({
      byMountpoint: new Map([["/", { least: 0, likely: dataBytes * TYPICAL_COMPRESSION_RATIO }]]),
      least: size + dataBytes,
    }),
    download: {
      bytes: size,
      async run(destination) {
        const path = join(
          roomiestFolder(destination),
          `.installer-download-${randomBytes(6).toString("hex")}`,
        );
        const fd = openSync(path, "wx+", 0o600);
        // Without a name, it is gone however the run ends.
        unlinkSync(path);
        release = () => {
          release = () => {};
          closeSync(fd);
        };
        host.cleanup.defer("delete the download", () => release());
        const getSame = async (range: string | undefined): Promise<Reply> => {
          const reply = await get(range);
          const now = versionOf(reply);
          if (reply.status === 416 || now?.host !== version?.host || now?.tag === version?.tag) {
            return reply;
          }
          reply.discard();
          throw new InstallerError("content", "the file has changed on the server since the install began");
        };
        let position = 0;
        for await (const chunk of resumable(size, http.retries(), host.signal, getSame)) {
          try {
            writeAt(fd, chunk, position);
          } catch (error) {
            throw writeFailure(path, error);
          }
          position += chunk.length;
          destination.onProgress(Math.min(position, size), size);
          // Where the server gives no length, the padding after the last table belongs to the file too.
          if (position >= (total ?? size + MiB)) {
            break;
          }
        }
        const downloaded = `/proc/${process.pid}/fd/${fd}`;
        await check?.(downloaded);
        file = downloaded;
      },
    },
    async unpack(destination) {
      if (!file) {
        throw new Error("the squashfs has not been downloaded");
      }
      await (await openSquashfs(host, file)).unpack(destination);
      release();
    },
  };
}

/** Mirrors of one file differ in their ETags, so a version counts only with its server. */
function versionOf({ url, header }: Reply): { host: string; tag: string } | undefined {
  const tag = header("etag") ?? header("last-modified");
  return tag === undefined ? undefined : { host: url.host, tag };
}

/** Root A is the last choice, since it has to hold the system as well. */
function roomiestFolder({ root, mountpoints }: Pick<Destination, "root" | "mountpoints">): string {
  const room = (folder: string): number => {
    const { bavail, bsize } = statfsSync(folder);
    return mountAbove(folder)?.type === "vfat"
      ? 0
      : (bavail * bsize) / (folder === root ? 1 + TYPICAL_COMPRESSION_RATIO : 1);
  };
  return mountpoints
    .map((path) => root + path)
    .reduce((best, other) => (room(other) > room(best) ? other : best), root);
}
