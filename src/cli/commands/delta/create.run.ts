import { type KeyObject, sign } from "node:crypto";
import { renameSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { InstallerError } from "../../../core/errors.ts";
import { formatBytes } from "../../../core/sizes.ts";
import { decodeText } from "../../../core/text.ts";
import { collectCarried } from "../../../delta/carried.ts";
import { DiffahCreation } from "../../../delta/diffah/create.ts";
import type { Pair } from "../../../delta/model.ts";
import { NativeCreation } from "../../../delta/native/create.ts";
import { writeChunks } from "../../../oci/blobs.ts";
import { Scratch } from "../../../system/files/scratch.ts";
import { readSmallFile } from "../../../trust/artifact.ts";
import { openPrivateKey } from "../../../trust/private-keys.ts";
import { signFile } from "../../../trust/sign.ts";
import type { CREATE_OPTIONS } from "../../catalogue-delta.ts";
import type { Arguments, Invocation } from "../../command.ts";
import { referenceOf } from "../../image-arguments.ts";
import { keyPassword } from "../../password.ts";
import { checkResults, writeResult } from "../../result-file.ts";
import { withDeltaRun } from "./context.ts";
import type { NamedPair } from "./specs.ts";

export async function createCommand(
  named: readonly NamedPair[],
  file: string,
  args: Arguments<typeof CREATE_OPTIONS>,
  invocation: Invocation,
): Promise<void> {
  const { output, signal } = invocation;
  const { format = "installer", force = false, level = "19", "sign-key": keyFile, "dry-run": dryRun } = args;
  if (!/^(1\d|[1-9])$/.test(level)) {
    throw new InstallerError("usage", `--level: expected 1 to 19, got ${JSON.stringify(level)}`);
  }
  const inputs = named
    .flatMap(({ baseline, target }) => [baseline, target].map(referenceOf))
    .flatMap((reference) => (reference.kind === "registry" ? [] : reference.path));
  if (!dryRun) {
    checkResults(
      [file, ...(keyFile ? [`${file}.sig`] : [])],
      [...inputs, ...(keyFile ? [keyFile] : [])],
      force,
    );
  }
  if (statSync(file, { throwIfNoEntry: false })?.isFile() === false) {
    throw new InstallerError("usage", `${file} is not a regular file`);
  }
  const key = keyFile && !dryRun ? await readKey(keyFile, signal) : undefined;

  const summary = await withDeltaRun(args, invocation, async ({ host, open, runStages }) => {
    const pairs: Pair[] = [];
    for (const { name, ...sources } of named) {
      const [baseline, target] = [await open(sources.baseline), await open(sources.target)];
      pairs.push({ name, baseline, target, carried: await collectCarried(host, target) });
    }
    const isNew = ({ baseline, target }: Pair, index: number): boolean =>
      format === "diffah"
        ? !baseline.manifest.layers.some(({ digest }) => digest === target.manifest.layers[index]?.digest)
        : !baseline.config.diffIds.includes(target.config.diffIds[index] ?? "");
    const changed = new Map(
      pairs.flatMap((pair) =>
        pair.target.manifest.layers
          .filter((_, index) => isNew(pair, index))
          .map(({ digest, size }) => [digest, size]),
      ),
    );
    const facts = {
      images: pairs.length,
      changedLayers: changed.size,
      changedBytes: [...changed.values()].reduce((sum, size) => sum + size, 0),
    };
    if (dryRun) {
      return { ...facts, bytes: undefined };
    }
    const staged = new Scratch(host, dirname(resolve(file))).newPath();
    const creation = new (format === "diffah" ? DiffahCreation : NativeCreation)(
      host,
      pairs,
      new Scratch(host, args.workdir),
    );
    const write = async (): Promise<void> => {
      await writeChunks(staged, creation.archive());
      const ofSidecar =
        key &&
        creation instanceof DiffahCreation &&
        sign(key.asymmetricKeyType === "ed25519" ? null : "sha256", creation.signedBytes, key);
      const signature = ofSidecar
        ? ofSidecar.toString("base64")
        : key && (await signFile(staged, key, signal)).signature;
      await host.run(["sync", staged]);
      if (signature) {
        writeResult(`${file}.sig`, `${signature}\n`, force);
      }
      renameSync(staged, file);
    };
    await runStages([
      { name: "reading the images", weight: 10, run: (onProgress) => creation.read(onProgress) },
      { name: "compressing", weight: 40, run: (onProgress) => creation.compress(Number(level), onProgress) },
      { name: `writing ${file}`, weight: 1, run: write },
    ]);
    return { ...facts, bytes: statSync(file).size };
  });

  const { bytes, changedBytes, changedLayers } = summary;
  if (args.json) {
    return output.json({ version: 1, file, format, ...summary });
  }
  const changed = `${changedLayers} changed layer${changedLayers === 1 ? "" : "s"} of ${formatBytes(changedBytes)}`;
  if (bytes === undefined) {
    return output.result(`Would write ${file}, for ${changed}`);
  }
  output.result(
    `Wrote ${file}: ${formatBytes(bytes)} for ${changed}${changedBytes > 0 ? ` (${((100 * bytes) / changedBytes).toFixed(1)}%)` : ""}`,
  );
}

async function readKey(path: string, signal: AbortSignal): Promise<KeyObject> {
  return openPrivateKey(decodeText(await readSmallFile(path, signal), path, "content"), path, () =>
    keyPassword(path, false, signal),
  );
}
