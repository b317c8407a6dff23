import { type KeyObject, sign } from "node:crypto";
import { renameSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { InstallerError } from "../../../core/errors.ts";
import { formatBytes } from "../../../core/sizes.ts";
import { collectSignatures } from "../../../delta/carried.ts";
import { DiffahDeltaBuilder } from "../../../delta/diffah/create.ts";
import type { ImagePair } from "../../../delta/model.ts";
import { NativeDeltaBuilder } from "../../../delta/native/create.ts";
import { writeChunks } from "../../../oci/blobs.ts";
import { Scratch } from "../../../system/files/scratch.ts";
import { signFile } from "../../../trust/sign.ts";
import type { Invocation } from "../../command.ts";
import { countOf } from "../../display/plain-lines.ts";
import { readPrivateKey } from "../../private-key.ts";
import { checkResults, writeResult } from "../../result-file.ts";
import { type DeltaContext, withDeltaContext } from "./context.ts";
import { deltaImageOf } from "./images.ts";
import { type CreateArguments, parseLevel } from "./options.ts";
import type { NamedPair } from "./specs.ts";

type Format = NonNullable<CreateArguments["format"]>;

interface DeltaToWrite {
  readonly file: string;
  readonly pairs: ImagePair[];
  readonly format: Format;
  readonly level: number;
  readonly key: KeyObject | undefined;
  readonly workdir: string | undefined;
  readonly force: boolean;
}

/** Printed as it is by --json. */
interface Summary {
  readonly images: number;
  readonly changedLayers: number;
  readonly changedBytes: number;
  /** The size of the delta. A dry run has none. */
  readonly bytes?: number;
}

export async function runCreate(
  namedPairs: readonly NamedPair[],
  file: string,
  args: CreateArguments,
  invocation: Invocation,
): Promise<void> {
  const { output, signal } = invocation;
  const { format = "installer", force = false, workdir, "sign-key": keyFile, "dry-run": dryRun } = args;
  const level = parseLevel(args.level);
  checkFiles(namedPairs, file, args);
  const key = keyFile && !dryRun ? await readPrivateKey(keyFile, signal) : undefined;

  const summary = await withDeltaContext(args, invocation, async (context): Promise<Summary> => {
    const pairs = await openPairs(context, namedPairs);
    const changes = summariseChanges(pairs, format);
    if (dryRun) {
      return changes;
    }
    await writeDelta(context, { file, pairs, format, level, key, workdir, force });
    return { ...changes, bytes: statSync(file).size };
  });

  if (args.json) {
    output.json({ version: 1, file, format, ...summary });
  } else {
    output.result(describeSummary(file, summary));
  }
}

function checkFiles(namedPairs: readonly NamedPair[], file: string, args: CreateArguments): void {
  const { force = false, "sign-key": keyFile } = args;
  const inputs = namedPairs
    .flatMap(({ baseline, target }) => [baseline, target].map(deltaImageOf))
    .flatMap((reference) => (reference.kind === "registry" ? [] : (reference.path ?? [])));
  const results = [file];
  if (keyFile) {
    inputs.push(keyFile);
    results.push(`${file}.sig`);
  }

  if (!args["dry-run"]) {
    checkResults(results, inputs, force);
  }
  const existing = statSync(file, { throwIfNoEntry: false });
  if (existing && !existing.isFile()) {
    throw new InstallerError("usage", `${file} is not a regular file`);
  }
}

async function openPairs(
  { host, openImage }: DeltaContext,
  namedPairs: readonly NamedPair[],
): Promise<ImagePair[]> {
  const pairs: ImagePair[] = [];
  for (const named of namedPairs) {
    const baseline = await openImage(named.baseline);
    const target = await openImage(named.target);
    pairs.push({ name: named.name, baseline, target, carried: await collectSignatures(host, target) });
  }
  return pairs;
}

/** A layer that several images share counts once. */
function summariseChanges(pairs: readonly ImagePair[], format: Format): Summary {
  const sizeByDigest = new Map<string, number>();
  for (const pair of pairs) {
    for (const [index, { digest, size }] of pair.target.manifest.layers.entries()) {
      if (!baselineHasLayer(pair, index, format)) {
        sizeByDigest.set(digest, size);
      }
    }
  }
  const changedBytes = [...sizeByDigest.values()].reduce((sum, size) => sum + size, 0);
  return { images: pairs.length, changedLayers: sizeByDigest.size, changedBytes };
}

/** diffah compares layers by their compressed bytes, and the native format by their uncompressed content. */
function baselineHasLayer({ baseline, target }: ImagePair, index: number, format: Format): boolean {
  if (format === "diffah") {
    return baseline.manifest.layers.some(({ digest }) => digest === target.manifest.layers[index]?.digest);
  }
  return baseline.config.diffIds.includes(target.config.diffIds[index] ?? "");
}

async function writeDelta(
  { host, runStages }: DeltaContext,
  { file, pairs, format, level, key, workdir, force }: DeltaToWrite,
): Promise<void> {
  const stagedFile = new Scratch(host, dirname(resolve(file))).newPath();
  const Creation = format === "diffah" ? DiffahDeltaBuilder : NativeDeltaBuilder;
  const creation = new Creation(host, pairs, new Scratch(host, workdir));

  const write = async (): Promise<void> => {
    await writeChunks(stagedFile, creation.archive());
    const signature = key && (await signDelta(creation, stagedFile, key, host.signal));
    await host.run(["sync", stagedFile]);
    if (signature) {
      writeResult(`${file}.sig`, `${signature}\n`, force);
    }
    renameSync(stagedFile, file);
  };
  await runStages([
    { name: "reading the images", estimatedSeconds: 10, run: (onProgress) => creation.read(onProgress) },
    { name: "compressing", estimatedSeconds: 40, run: (onProgress) => creation.compress(level, onProgress) },
    { name: `writing ${file}`, estimatedSeconds: 1, run: write },
  ]);
}

/** Returns the signature in base64. diffah signs only its sidecar, and the native format the whole file. */
async function signDelta(
  creation: DiffahDeltaBuilder | NativeDeltaBuilder,
  file: string,
  key: KeyObject,
  signal: AbortSignal,
): Promise<string> {
  if (creation instanceof DiffahDeltaBuilder) {
    // Ed25519 has its own hash built in, and Node refuses to be given one.
    const hash = key.asymmetricKeyType === "ed25519" ? null : "sha256";
    return sign(hash, creation.signedBytes, key).toString("base64");
  }
  return (await signFile(file, key, signal)).signature;
}

function describeSummary(file: string, { bytes, changedBytes, changedLayers }: Summary): string {
  const changes = `${countOf(changedLayers, "changed layer")} of ${formatBytes(changedBytes)}`;
  if (bytes === undefined) {
    return `Would write ${file}, for ${changes}`;
  }
  const share = changedBytes > 0 ? ` (${((100 * bytes) / changedBytes).toFixed(1)}%)` : "";
  return `Wrote ${file}: ${formatBytes(bytes)} for ${changes}${share}`;
}
