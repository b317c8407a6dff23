import { locateError } from "../../../core/errors.ts";
import type { ScheduledStep } from "../../../core/events.ts";
import type { OnProgress } from "../../../delta/model.ts";
import { ProgressMeter } from "../../../engine/progress.ts";
import { runStep } from "../../../engine/steps.ts";
import type { SourceOptions } from "../../../net/options.ts";
import { checkLayersPresent, type OciImage, readImage } from "../../../oci/image.ts";
import { openStore } from "../../../oci/open-store.ts";
import { withoutLogin } from "../../../oci/reference.ts";
import { Host } from "../../../system/exec/host.ts";
import type { Invocation } from "../../command.ts";
import { withProgressDisplay } from "../../display/run-display.ts";
import { architectureOf, referenceOf } from "../../image-arguments.ts";
import type { CommonArguments } from "./options.ts";

export interface Stage {
  readonly name: string;
  /** Sets the stage's share of the progress bar. */
  readonly estimatedSeconds: number;
  run(onProgress: OnProgress): Promise<void>;
}

/** What the commands that make or apply a delta work with. */
export interface DeltaContext {
  readonly host: Host;
  readonly options: SourceOptions;
  openImage(source: string): Promise<OciImage>;
  runStages(stages: readonly Stage[]): Promise<void>;
}

/** Shows the progress of `action`, and afterwards releases the images and scratch files that it opened. */
export function withDeltaContext<T>(
  args: CommonArguments,
  invocation: Invocation,
  action: (context: DeltaContext) => Promise<T>,
): Promise<T> {
  const architecture = architectureOf(args.platform);
  const options = { ...invocation.settings, plainHttp: args["plain-http"] };
  return withProgressDisplay(invocation, (listener) => {
    const meter = new ProgressMeter(listener);
    const host = new Host(meter.listener, invocation.signal);
    const context: DeltaContext = {
      host,
      options,
      openImage: (source) => openImage(host, source, options, architecture),
      runStages: (stages) => runStages(host, meter, stages),
    };
    return host.withCleanupScope(() => action(context));
  });
}

async function openImage(
  host: Host,
  source: string,
  options: SourceOptions,
  architecture: string | undefined,
): Promise<OciImage> {
  const reference = referenceOf(source);
  try {
    const image = await readImage(await openStore(host, reference, options), architecture);
    await checkLayersPresent(image);
    return image;
  } catch (error) {
    throw locateError(withoutLogin(source), error);
  }
}

async function runStages(host: Host, meter: ProgressMeter, stages: readonly Stage[]): Promise<void> {
  const scheduled = stages.map(({ name, estimatedSeconds, run }, index) => {
    const step: ScheduledStep = {
      phase: "delta",
      name,
      index: index + 1,
      count: stages.length,
      seconds: estimatedSeconds,
    };
    return { step, run };
  });
  const steps = scheduled.map(({ step }) => step);

  meter.begin(steps, false);
  for (const { step, run } of scheduled) {
    await runStep(host, step, step.name, () => run(meter.advance));
  }
  meter.finish();
}
