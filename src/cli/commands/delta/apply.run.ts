import { baselineOf, type OnProgress } from "../../../delta/model.ts";
import { chooseImage } from "../../../delta/open.ts";
import type { Invocation } from "../../command.ts";
import { withDeltaContext } from "./context.ts";
import { openVerified } from "./open-verified.ts";
import type { ApplyArguments } from "./options.ts";
import { checkOutput, describeResult, type RebuildResult, rebuildImage } from "./rebuild.ts";

interface SingleImageArguments extends ApplyArguments {
  readonly file: string;
  readonly old: string;
  readonly out: string;
  readonly image: string | undefined;
}

export async function runApply(args: SingleImageArguments, invocation: Invocation): Promise<void> {
  const { file, out: destination, workdir, "dry-run": dryRun } = args;
  checkOutput(destination, file, args.force);

  let result: RebuildResult | undefined;
  await withDeltaContext(args, invocation, async (context) => {
    const delta = await openVerified(context.host, file, args, invocation);
    const baseline = baselineOf(await context.openImage(args.old));
    const image = chooseImage(delta, args.image, baseline);

    const run = async (onProgress: OnProgress): Promise<void> => {
      result = await rebuildImage(
        context,
        { delta, image, baseline, destination, workdir, dryRun },
        onProgress,
      );
    };
    await context.runStages([
      { name: `${dryRun ? "checking" : "applying"} ${file}`, estimatedSeconds: 10, run },
    ]);
  });

  if (!result) {
    return;
  }
  if (args.json) {
    invocation.output.json({ version: 1, ...result });
  } else {
    invocation.output.result(describeResult(result, dryRun));
  }
}
