import type { JsonObject } from "../../core/json.ts";
import type { ImageDocuments } from "../../oci/image.ts";
import type { ImageHistory } from "../../sources/index/history.ts";
import type { EntryView } from "../../sources/index/system-files.ts";
import type { Destination } from "../../sources/source.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import type { PackageLists } from "../packages/lists.ts";
import type { RootWrite, WriteTarget } from "./root-write.ts";

export type OnProgress = Destination["onProgress"];

export interface MeasuredImage {
  readonly view: EntryView;
  readonly inodes: number;
}

/** What a future root is made from. Each kind has a `-payload.ts` file in this folder. */
export interface Payload {
  readonly digest: string;
  /** The image's name, as shown to people. */
  readonly image: string;
  /** The manifest and the config, if this is an OCI image. */
  readonly documents?: ImageDocuments;
  /** The annotations of its manifest, over those of the indexes that lead to it. */
  readonly annotations?: JsonObject;
  /** How much `prepare` will add to the system's image storage. */
  readonly missingBytes: number;
  /** How much more of /var `prepare` needs while it runs. */
  readonly scratchBytes?: number;
  /** How much of a root the payload fills, as far as is known without reading it. */
  readonly estimatedBytes: number;
  /** The packages that are layered on it already. Only a copy of the present root has this. */
  readonly appliedPackages?: PackageLists;

  /** Asks the registry for deltas, and says how much `prepare` would download. Undefined if nothing. */
  describeFetch?(): Promise<string | undefined>;
  /** For a dry run: throws what `prepare` would, but writes nothing. Only a delta has this. */
  rehearse?(): Promise<void>;
  /** Fetches and checks the payload while both roots are still intact. Returns how many bytes of a root it fills. */
  prepare(onProgress: OnProgress): Promise<number>;
  /** After `prepare`: works out how to make the root equal to the payload, and changes nothing. */
  planWrite(target: WriteTarget): Promise<RootWrite>;
  /** After `prepare`: what the payload holds. A copy of the present root brings nothing new, and lacks this. */
  measure?(): MeasuredImage | undefined;
  /** After `prepare`, for an image with layers. */
  history?(): ImageHistory | undefined;
  /** Frees the memory of the image's index. `planWrite` reads it again if it has to. */
  dropIndex?(): void;
}

/** For a folder or a root that is empty. */
export async function writeAfresh(
  payload: Payload,
  files: RootFiles,
  onProgress: OnProgress = () => {},
): Promise<void> {
  const planned = await payload.planWrite({ files, finders: [], spared: [], scrubBytes: 0 });
  await planned.write(onProgress);
}
