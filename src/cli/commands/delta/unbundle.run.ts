import { resolve } from "node:path";
import {
  asInstallerError,
  InstallerError,
  locateError,
  type Problem,
  throwIfAny,
} from "../../../core/errors.ts";
import { baselineOf, type Delta, type DeltaImage, type OnProgress } from "../../../delta/model.ts";
import type { Invocation } from "../../command.ts";
import type { Output } from "../../output.ts";
import { type DeltaContext, type Stage, withDeltaContext } from "./context.ts";
import { deltaDestinationOf } from "./images.ts";
import { openVerified } from "./open-verified.ts";
import type { ApplyArguments } from "./options.ts";
import { checkOutput, describeResult, type RebuildResult, rebuildImage } from "./rebuild.ts";
import { readImages } from "./specs.ts";

interface UnbundleArguments extends ApplyArguments {
  readonly file: string;
  /** The paths of the two spec files. */
  readonly baselines: string;
  readonly outputs: string;
  readonly strict: boolean | undefined;
}

/** The contents of the spec files, by the name of the bundle's image. */
interface Specs {
  readonly baselines: ReadonlyMap<string, string>;
  readonly outputs: ReadonlyMap<string, string>;
}

/** An image that --strict kept from being written has no entry. */
type Results = Map<DeltaImage, RebuildResult>;

export async function runUnbundle(args: UnbundleArguments, invocation: Invocation): Promise<void> {
  const { output, signal } = invocation;
  const specs: Specs = {
    baselines: await readImages(args.baselines, "baselines", signal),
    outputs: await readImages(args.outputs, "outputs", signal),
  };
  checkOutputs([...specs.outputs.values()], args);

  const { images, results } = await withDeltaContext(args, invocation, async (context) => {
    const delta = await openVerified(context.host, args.file, args, invocation);
    checkNamesAreKnown(delta, specs);
    return { images: delta.images, results: await rebuildAll(context, delta, specs, args) };
  });

  printResults(images, results, args, output);
  const succeeded = [...results.values()].filter(({ ok }) => ok).length;
  output.show(`${args["dry-run"] ? "would apply" : "applied"} ${succeeded}/${images.length} images`);
  if (args.strict || succeeded === 0) {
    throwIfAny([...results.values()].flatMap(problemsOf));
  }
}

function checkOutputs(destinations: readonly string[], args: UnbundleArguments): void {
  if (new Set(destinations.map(destinationKey)).size < destinations.length) {
    throw new InstallerError("usage", `${args.outputs}: two images have the same output`);
  }
  for (const destination of destinations) {
    checkOutput(destination, args.file, args.force);
  }
}

/** Equal for two destinations that would overwrite each other. Only an OCI layout holds several tags. */
function destinationKey(destination: string): string {
  const reference = deltaDestinationOf(destination);
  if (reference.kind === "registry") {
    return JSON.stringify(reference);
  }
  return JSON.stringify([resolve(reference.path), reference.kind === "oci" && reference.tag]);
}

function checkNamesAreKnown(delta: Delta, { baselines, outputs }: Specs): void {
  const known = delta.images.map(({ name }) => name);
  const unknown = [...baselines.keys(), ...outputs.keys()].find((name) => !known.includes(name));
  if (unknown) {
    throw new InstallerError("usage", `the bundle has no image ${unknown}; it has ${known.join(", ")}`);
  }
}

/** An image's failure becomes its result, so that the others can still be rebuilt. */
async function rebuildAll(
  context: DeltaContext,
  delta: Delta,
  specs: Specs,
  args: UnbundleArguments,
): Promise<Results> {
  const attempt = async (
    image: DeltaImage,
    dryRun: boolean,
    onProgress: OnProgress,
  ): Promise<RebuildResult> => {
    try {
      const { source, destination } = lookUpImage(image.name, specs, args);
      const baseline = baselineOf(await context.openImage(source));
      const job = { delta, image, baseline, destination, workdir: args.workdir, dryRun };
      return await rebuildImage(context, job, onProgress);
    } catch (error) {
      context.host.signal.throwIfAborted();
      return { ...notWritten(image), error: asInstallerError(error).problems[0] };
    }
  };

  const results: Results = new Map();
  const checkStage = (image: DeltaImage): Stage => ({
    name: `checking ${image.name}`,
    estimatedSeconds: 4,
    async run(onProgress) {
      const result = await attempt(image, true, onProgress);
      // Except in a dry run, an image that passes its check is not done yet.
      if (!result.ok || args["dry-run"]) {
        results.set(image, result);
      }
    },
  });
  const rebuildStage = (image: DeltaImage): Stage => ({
    name: `rebuilding ${image.name}`,
    estimatedSeconds: 10,
    async run(onProgress) {
      const isStopped = args.strict && [...results.values()].some(({ error }) => error);
      if (!isStopped) {
        results.set(image, await attempt(image, false, onProgress));
      }
    },
  });

  const checks = args.strict || args["dry-run"] ? delta.images.map(checkStage) : [];
  const rebuilds = args["dry-run"] ? [] : delta.images.map(rebuildStage);
  await context.runStages([...checks, ...rebuilds]);
  return results;
}

function lookUpImage(
  name: string,
  specs: Specs,
  args: UnbundleArguments,
): { source: string; destination: string } {
  const source = specs.baselines.get(name);
  if (!source) {
    throw new InstallerError("usage", `it has no baseline in ${args.baselines}`);
  }
  const destination = specs.outputs.get(name);
  if (!destination) {
    throw new InstallerError("usage", `it has no output in ${args.outputs}`);
  }
  return { source, destination };
}

function notWritten({ name, digest }: DeltaImage): RebuildResult {
  return { name, ok: false, digest };
}

function printResults(
  images: readonly DeltaImage[],
  results: Results,
  args: UnbundleArguments,
  output: Output,
): void {
  if (args.json) {
    output.json({ version: 1, images: images.map((image) => results.get(image) ?? notWritten(image)) });
    return;
  }
  for (const image of images) {
    const result = results.get(image);
    output.result(`${image.name}: ${result ? describeResult(result, args["dry-run"]) : "not written"}`);
  }
}

function problemsOf({ name, error }: RebuildResult): readonly Problem[] {
  return error ? locateError(name, new InstallerError(error.category, error.message, error)).problems : [];
}
