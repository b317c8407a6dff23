import { InstallerError, locateError } from "../../../core/errors.ts";
import { formatBytes } from "../../../core/sizes.ts";
import type { ImagePair } from "../../../delta/model.ts";
import { NativeDeltaBuilder } from "../../../delta/native/create.ts";
import {
  fetchBytesOf,
  findPublished,
  type PublishedDelta,
  publishDelta,
} from "../../../delta/published/publish.ts";
import { architecturesIn } from "../../../oci/image.ts";
import { openStore } from "../../../oci/open-store.ts";
import { withoutLogin } from "../../../oci/reference.ts";
import { openForPushing } from "../../../oci/registry/locate.ts";
import { Scratch } from "../../../system/files/scratch.ts";
import type { Invocation } from "../../command.ts";
import { architectureOf } from "../../image-arguments.ts";
import { type DeltaContext, type Stage, withDeltaContext } from "./context.ts";
import { deltaImageOf } from "./images.ts";
import { type PublishArguments, parseLevel } from "./options.ts";

interface PairArguments extends PublishArguments {
  readonly old: string;
  readonly new: string;
}

/** One platform's result. Printed as it is by --json. */
interface Result {
  readonly platform: string;
  /** The manifest digests of the two images. */
  readonly baseline: string;
  readonly image: string;
  /** `planned` is a dry run's `published`. A delta is `needless` if it would save nothing. */
  readonly outcome: "published" | "planned" | "exists" | "needless";
  /** The digest of the delta's manifest. */
  readonly delta?: string;
  /** What a machine that has the baseline fetches, without the delta and with it. */
  readonly changedBytes: number;
  readonly bytes?: number;
}

export async function runPublish(args: PairArguments, invocation: Invocation): Promise<void> {
  const level = parseLevel(args.level);
  const reference = deltaImageOf(args.new);
  if (reference.kind !== "registry") {
    throw new InstallerError("usage", `${args.new} is not in a registry, so no delta can be attached to it`, {
      hint: "push the image first; or delta create writes a delta to a file",
    });
  }

  const results = new Map<ImagePair, Result>();
  const pairs = await withDeltaContext(args, invocation, async (context) => {
    const registry = await openForPushing(context.host, reference, context.options);
    const opened = await openPairs(context, args);
    const stages: Stage[] = [];
    for (const pair of opened) {
      const earlier = await findPublished(pair);
      const intact = args.force ? undefined : earlier.find(({ patches }) => patches.length > 0);
      if (intact) {
        results.set(pair, resultOf(pair, "exists", intact));
      } else if (fetchBytesOf(pair, []) === 0) {
        results.set(pair, resultOf(pair, "needless"));
      } else if (args["dry-run"]) {
        results.set(pair, resultOf(pair, "planned"));
      } else {
        stages.push({
          name: `publishing the delta for ${pair.name}`,
          estimatedSeconds: 60,
          // One platform's scratch files are removed before the next one's are written.
          run: (onProgress) =>
            context.host.withCleanupScope(async () => {
              const scratch = new Scratch(context.host, args.workdir);
              const builder = new NativeDeltaBuilder(context.host, [pair], scratch);
              await builder.read(() => {});
              await builder.compress(level, onProgress);
              const delta = await publishDelta(registry, pair, builder.layers, {
                scratch,
                replaced: earlier,
              });
              results.set(pair, resultOf(pair, delta ? "published" : "needless", delta));
            }),
        });
      }
    }
    await context.runStages(stages);
    return opened;
  });

  const deltas = pairs.flatMap((pair) => results.get(pair) ?? []);
  if (args.json) {
    invocation.output.json({ version: 1, deltas });
  } else {
    invocation.output.results(deltas.map((result) => `${result.platform}: ${describeResult(result)}`));
  }
}

/** A pair for each platform that both images have, or for the one of --platform. It is named by its platform. */
async function openPairs(context: DeltaContext, args: PairArguments): Promise<ImagePair[]> {
  const chosen = architectureOf(args.platform);
  const inOld = await architecturesOf(context, args.old);
  const inNew = chosen ? [chosen] : await architecturesOf(context, args.new);
  const shared = inNew.filter((architecture) => inOld.includes(architecture));
  if (shared.length === 0) {
    const message = `the old image is for ${inOld.join(", ")}, and the delta would be for ${inNew.join(", ")}`;
    throw new InstallerError("content", message, { hint: "name two images of the same platform" });
  }

  const pairs: ImagePair[] = [];
  for (const architecture of inNew) {
    const name = `linux/${architecture}`;
    if (shared.includes(architecture)) {
      const baseline = await context.openImage(args.old, architecture);
      pairs.push({ name, baseline, target: await context.openImage(args.new, architecture) });
    } else {
      context.host.warn(`${name} gets no delta, since the old image lacks that platform`);
    }
  }
  return pairs;
}

async function architecturesOf({ host, options }: DeltaContext, source: string): Promise<string[]> {
  const reference = deltaImageOf(source);
  try {
    return await architecturesIn(await openStore(host, reference, options));
  } catch (error) {
    throw locateError(withoutLogin(source), error);
  }
}

function resultOf(pair: ImagePair, outcome: Result["outcome"], delta?: PublishedDelta): Result {
  return {
    platform: pair.name,
    baseline: pair.baseline.digest,
    image: pair.target.digest,
    outcome,
    delta: delta?.digest,
    changedBytes: fetchBytesOf(pair, []),
    bytes: delta && fetchBytesOf(pair, delta.patches),
  };
}

function describeResult({ outcome, delta, changedBytes, bytes = 0 }: Result): string {
  const changed = formatBytes(changedBytes);
  const gain = `an upgrade fetches ${formatBytes(bytes)} in place of ${changed}`;
  return {
    published: `published ${delta}; ${gain}`,
    planned: `would publish a delta for ${changed} of changed layers`,
    exists: `${delta} is published already, and --force replaces it; ${gain}`,
    needless: `nothing is published, since a delta would save too little of the ${changed} that changed`,
  }[outcome];
}
