import { locateError } from "../../../core/errors.ts";
import type { OnProgress } from "../../../delta/model.ts";
import { Run } from "../../../engine/run.ts";
import type { SourceOptions } from "../../../net/options.ts";
import { checkLayersPresent, type OciImage } from "../../../oci/image.ts";
import { withoutLogin } from "../../../oci/reference.ts";
import type { Host } from "../../../system/exec/host.ts";
import { ContainerPolicy } from "../../../trust/policy/enforce.ts";
import type { Invocation } from "../../command.ts";
import { withProgressDisplay } from "../../display/run-display.ts";
import { architectureOf } from "../../image-arguments.ts";
import { deltaImageOf } from "./images.ts";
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
  /** `architecture` is by default that of --platform. */
  openImage(source: string, architecture?: string): Promise<OciImage>;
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
  return withProgressDisplay(invocation, (listener) =>
    Run.perform({ listener, signal: invocation.signal, locks: false }, (run) =>
      action({
        host: run.host,
        options,
        openImage: (source, chosen = architecture) => openImage(run.host, source, options, chosen),
        runStages: (stages) =>
          run.runStages(
            stages.map((stage) => ({
              phase: "delta",
              title: stage.name,
              estimatedSeconds: stage.estimatedSeconds,
              run: () => stage.run(run.meter.advance),
            })),
          ),
      }),
    ),
  );
}

async function openImage(
  host: Host,
  source: string,
  options: SourceOptions,
  architecture: string | undefined,
): Promise<OciImage> {
  const reference = deltaImageOf(source);
  try {
    const image = await new ContainerPolicy(host, options).readImage(reference, architecture);
    await checkLayersPresent(image);
    return image;
  } catch (error) {
    throw locateError(withoutLogin(source), error);
  }
}
