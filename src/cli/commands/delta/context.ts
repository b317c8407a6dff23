import { locateError } from "../../../core/errors.ts";
import type { OnProgress } from "../../../delta/model.ts";
import { ProgressMeter } from "../../../engine/progress.ts";
import { runStep } from "../../../engine/steps.ts";
import type { SourceOptions } from "../../../net/options.ts";
import { checkLayersPresent, type OciImage, readImage } from "../../../oci/image.ts";
import { openStore } from "../../../oci/open-store.ts";
import { withoutLogin } from "../../../oci/reference.ts";
import { Host } from "../../../system/exec/host.ts";
import type { COMMON_OPTIONS } from "../../catalogue-delta.ts";
import type { Arguments, Invocation } from "../../command.ts";
import { displaying } from "../../display/run-display.ts";
import { architectureOf, referenceOf } from "../../image-arguments.ts";

export interface Stage {
  readonly name: string;
  /** Its share of the progress bar. */
  readonly weight: number;
  run(onProgress: OnProgress): Promise<void>;
}

export interface DeltaRun {
  readonly host: Host;
  readonly options: SourceOptions;
  open(source: string): Promise<OciImage>;
  runStages(stages: readonly Stage[]): Promise<void>;
}

/** Gives a command on deltas its images and its progress, and releases what it took. */
export function withDeltaRun<T>(
  args: Arguments<typeof COMMON_OPTIONS>,
  invocation: Invocation,
  action: (run: DeltaRun) => Promise<T>,
): Promise<T> {
  const architecture = architectureOf(args.platform);
  const options = { ...invocation.settings, plainHttp: args["plain-http"] };
  return displaying(invocation, (listener) => {
    const meter = new ProgressMeter(listener);
    const host = new Host(meter.listener, invocation.signal);
    const open = async (source: string): Promise<OciImage> => {
      const reference = referenceOf(source);
      try {
        const image = await readImage(await openStore(host, reference, options), architecture);
        await checkLayersPresent(image);
        return image;
      } catch (error) {
        throw locateError(withoutLogin(source), error);
      }
    };
    const runStages = async (stages: readonly Stage[]): Promise<void> => {
      const steps = stages.map((stage, index) => ({
        ...stage,
        step: {
          phase: "delta",
          name: stage.name,
          index: index + 1,
          count: stages.length,
          seconds: stage.weight,
        } as const,
      }));
      meter.begin(
        steps.map(({ step }) => step),
        false,
      );
      for (const { step, run } of steps) {
        await runStep(host, step, step.name, () => run(meter.advance));
      }
      meter.finish();
    };
    return host.withCleanupScope(() => action({ host, options, open, runStages }));
  });
}
