import { asInstallerError } from "../../core/errors.ts";
import type { Host } from "../../system/exec/host.ts";
import type { Target } from "../../system/exec/target.ts";
import type { OwnFiles } from "./adaptation.ts";

/** A system boots without its keys, so a tool of the image that fails to make them does not fail the run. */
export async function makeOwnFiles(host: Host, root: Target, { title, make }: OwnFiles): Promise<void> {
  try {
    await make(root);
  } catch (cause) {
    const error = asInstallerError(cause);
    if (error.category !== "step" || host.signal.aborted) {
      throw cause;
    }
    host.warn(`could not ${title}, so the services that need that will not start: ${error.message}`);
  }
}
