import { resolve } from "node:path";
import { locateError } from "../../core/errors.ts";
import { displaySource, isUrl } from "../../net/options.ts";
import { openFolderImage } from "../../sources/difference/folder-image.ts";
import { openSource, type SourceSpec } from "../../sources/open.ts";
import { scratchParent } from "../../system/files/scratch.ts";
import type { Session } from "../system/session.ts";
import { checkCanBoot } from "./boot-check.ts";
import type { Payload } from "./payload.ts";
import { planDifference, planWhole } from "./root-write.ts";

/** A source that is one file, such as a squashfs. It has no layers, so the system stores nothing of it. */
export async function filePayload({ host, system, network }: Session, spec: SourceSpec): Promise<Payload> {
  const source = await openSource(host, spec, network, { prefetchFolder: scratchParent });
  await source.checkUnpackable?.();
  const bytes = (await source.measure([], false)).byMountpoint.get("/")?.likely ?? source.unpackedBytes;
  return {
    digest: (await source.digest?.()) ?? "",
    image: isUrl(spec.source) ? displaySource(spec.source) : resolve(spec.source),
    missingBytes: 0,
    estimatedBytes: bytes,
    async prepare() {
      if (source.files) {
        checkCanBoot(system, source.files);
      }
      return bytes;
    },
    measure: () => source.files && { view: source.files, inodes: source.files.entries.size },
    async planWrite(target) {
      // A kernel may lack the image's filesystem or its compression, where the tools can still unpack it.
      const mounted = await source.mount?.().catch(() => host.signal.throwIfAborted());
      if (!mounted) {
        return planWhole(host, target, (destination) => source.unpack(destination));
      }
      const image = await openFolderImage(host, mounted.folder, mounted).catch((error: unknown) => {
        throw locateError(spec.source, error);
      });
      mounted.checkUnchanged?.();
      return planDifference(host, image, target, mounted.checkUnchanged);
    },
  };
}
