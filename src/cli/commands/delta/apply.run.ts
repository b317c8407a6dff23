import { resolve } from "node:path";
import {
  asInstallerError,
  InstallerError,
  locateError,
  type Problem,
  throwIfAny,
} from "../../../core/errors.ts";
import { checkReused, imageWith } from "../../../delta/apply.ts";
import {
  allLayers,
  type Baseline,
  baselineOf,
  type Delta,
  type DeltaImage,
  type OnProgress,
} from "../../../delta/model.ts";
import { chooseImage } from "../../../delta/open.ts";
import { digestOf } from "../../../oci/digest.ts";
import { checkDestination, folderFor, writeImage } from "../../../oci/export.ts";
import { MEDIA_TYPES, mediaTypeOf } from "../../../oci/manifest.ts";
import { Scratch } from "../../../system/files/scratch.ts";
import type { APPLY_OPTIONS } from "../../catalogue-delta.ts";
import type { Arguments, Invocation } from "../../command.ts";
import { referenceOf } from "../../image-arguments.ts";
import { type DeltaRun, type Stage, withDeltaRun } from "./context.ts";
import { openVerified } from "./open-verified.ts";
import { readImages } from "./specs.ts";

type Args = Arguments<typeof APPLY_OPTIONS>;

interface Result {
  readonly name: string;
  readonly ok: boolean;
  readonly output?: string;
  /** Of the original manifest, and of the one that was written. */
  readonly digest: string;
  readonly writtenDigest?: string;
  readonly error?: Problem;
}

function checkOutput(out: string, file: string, { force = false }: Args): void {
  const reference = referenceOf(out);
  if (reference.kind !== "registry" && resolve(reference.path) === resolve(file)) {
    throw new InstallerError("usage", `${file} is named twice, so it would be lost`);
  }
  checkDestination(reference, force);
}

async function rebuildInto(
  { host, options }: DeltaRun,
  { delta, image, baseline, out }: { delta: Delta; image: DeltaImage; baseline: Baseline; out: string },
  args: Args,
  onProgress: OnProgress,
): Promise<Result> {
  const result = { name: image.name, ok: true, output: out, digest: image.digest };
  if (args["dry-run"]) {
    await delta.check(image, baseline, onProgress);
    await checkReused(host, image, baseline);
    return result;
  }
  const reference = referenceOf(out);
  return host.withCleanupScope(async () => {
    const beside = new Scratch(host, folderFor(reference) ?? args.workdir);
    const scratch = args.workdir ? new Scratch(host, args.workdir) : beside;
    const rebuilt = await imageWith(
      host,
      image,
      await delta.rebuild(image, allLayers(image), { baseline, scratch, onProgress }),
    );
    if (reference.kind.startsWith("oci") && mediaTypeOf(rebuilt.manifest) === MEDIA_TYPES.dockerManifest) {
      host.warn(`${out} keeps Docker's manifest, which some tools do not see in a layout; dir: suits it`);
    }
    await writeImage(host, reference, rebuilt, beside, options);
    // That form keeps no manifest.
    return {
      ...result,
      writtenDigest: reference.kind === "docker-archive" ? undefined : digestOf(rebuilt.manifest),
    };
  });
}

function lineFor({ output, digest, writtenDigest, error }: Result, dryRun: boolean | undefined): string {
  if (error) {
    return `failed: ${error.message}`;
  }
  if (dryRun) {
    return `Would write ${digest} to ${output}`;
  }
  return `Wrote ${digest} to ${output}${writtenDigest && writtenDigest !== digest ? `; with its layers compressed anew, it is ${writtenDigest} there` : ""}`;
}

export async function applyCommand(
  { file, old, out, image: name }: { file: string; old: string; out: string; image?: string },
  args: Args,
  invocation: Invocation,
): Promise<void> {
  checkOutput(out, file, args);
  const results: Result[] = [];
  await withDeltaRun(args, invocation, async (run) => {
    const delta = await openVerified(run.host, file, args, invocation);
    const baseline = baselineOf(await run.open(old));
    const image = chooseImage(delta, name, baseline);
    const rebuild = async (onProgress: OnProgress): Promise<void> =>
      void results.push(await rebuildInto(run, { delta, image, baseline, out }, args, onProgress));
    await run.runStages([
      { name: `${args["dry-run"] ? "checking" : "applying"} ${file}`, weight: 10, run: rebuild },
    ]);
  });
  for (const result of results) {
    if (args.json) {
      invocation.output.json({ version: 1, ...result });
    } else {
      invocation.output.result(lineFor(result, args["dry-run"]));
    }
  }
}

export async function unbundleCommand(
  named: { file: string; baselines: string; outputs: string; strict?: boolean },
  args: Args,
  invocation: Invocation,
): Promise<void> {
  const { output, signal } = invocation;
  const { file, strict } = named;
  const [baselines, outputs] = [
    await readImages(named.baselines, "baselines", signal),
    await readImages(named.outputs, "outputs", signal),
  ];
  const places = [...outputs.values()]
    .map(referenceOf)
    .map((out) =>
      JSON.stringify(out.kind === "registry" ? out : [resolve(out.path), out.kind === "oci" && out.tag]),
    );
  if (new Set(places).size < places.length) {
    throw new InstallerError("usage", `${named.outputs}: two images have the same output`);
  }
  for (const out of outputs.values()) {
    checkOutput(out, file, args);
  }
  const results = new Map<DeltaImage, Result>();
  const failures = (): Problem[] => [...results.values()].flatMap(({ error }) => error ?? []);

  const images = await withDeltaRun(args, invocation, async (run) => {
    const delta = await openVerified(run.host, file, args, invocation);
    const unknown = [...baselines.keys(), ...outputs.keys()].find(
      (name) => !delta.images.some((image) => image.name === name),
    );
    if (unknown) {
      throw new InstallerError(
        "usage",
        `the bundle has no image ${unknown}; it has ${delta.images.map(({ name }) => name).join(", ")}`,
      );
    }
    const stage = (image: DeltaImage, isCheck: boolean): Stage => ({
      name: `${isCheck ? "checking" : "rebuilding"} ${image.name}`,
      weight: isCheck ? 4 : 10,
      async run(onProgress) {
        if (strict && !isCheck && failures().length > 0) {
          return;
        }
        const [old, out] = [baselines.get(image.name), outputs.get(image.name)];
        try {
          if (!old || !out) {
            throw new InstallerError(
              "usage",
              `it has no ${old ? `output in ${named.outputs}` : `baseline in ${named.baselines}`}`,
            );
          }
          const job = { delta, image, baseline: baselineOf(await run.open(old)), out };
          const result = await rebuildInto(run, job, { ...args, "dry-run": isCheck }, onProgress);
          if (!isCheck || args["dry-run"]) {
            results.set(image, result);
          }
        } catch (error) {
          signal.throwIfAborted();
          results.set(image, {
            name: image.name,
            ok: false,
            digest: image.digest,
            error: asInstallerError(error).problems[0],
          });
        }
      },
    });
    await run.runStages([
      ...(strict || args["dry-run"] ? delta.images.map((image) => stage(image, true)) : []),
      ...(args["dry-run"] ? [] : delta.images.map((image) => stage(image, false))),
    ]);
    return delta.images;
  });

  const done = [...results.values()].filter(({ ok }) => ok).length;
  if (args.json) {
    output.json({
      version: 1,
      images: images.map(
        (image) => results.get(image) ?? { name: image.name, ok: false, digest: image.digest },
      ),
    });
  }
  for (const image of args.json ? [] : images) {
    const result = results.get(image);
    output.result(`${image.name}: ${result ? lineFor(result, args["dry-run"]) : "not written"}`);
  }
  output.show(`${args["dry-run"] ? "would apply" : "applied"} ${done}/${images.length} images`);
  const problems = [...results.values()].flatMap(({ name, error }) =>
    error ? locateError(name, new InstallerError(error.category, error.message, error)).problems : [],
  );
  if (strict || done === 0) {
    throwIfAny(problems);
  }
}
