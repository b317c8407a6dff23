import { mkdirSync } from "node:fs";
import { dirname } from "node:path";
import { InstallerError, ignoring } from "../../core/errors.ts";
import { isUrl } from "../../net/options.ts";
import { INSTALLED_ROOT, readTrustedRoot } from "../../trust/trusted-root.ts";
import type { Invocation } from "../command.ts";
import type { Arguments } from "../option.ts";
import { checkResults, writeResult } from "../result-file.ts";
import type { RESULT_FILE_OPTIONS } from "../shared-options.ts";

interface TrustedRootArguments extends Arguments<typeof RESULT_FILE_OPTIONS> {
  readonly refresh: boolean | undefined;
  readonly mirror: string | undefined;
  readonly "tuf-root": string | undefined;
}

export async function runTrustedRoot(
  args: TrustedRootArguments,
  { output, settings, signal }: Invocation,
): Promise<void> {
  const { refresh, mirror, "tuf-root": tufRoot, force = false } = args;
  if (mirror || tufRoot) {
    const isComplete = refresh && mirror && tufRoot && isUrl(mirror) && URL.canParse(mirror);
    if (!isComplete) {
      throw new InstallerError(
        "usage",
        "another repository takes --refresh, --mirror URL and --tuf-root together",
      );
    }
  }
  const file = args.output === "-" ? undefined : args.output;
  checkResults(file ? [file] : [], [], force);

  let text: string;
  if (refresh) {
    const { fetchTrustedRoot } = await import("../../trust/refresh.ts");
    text = await fetchTrustedRoot(mirror, tufRoot, signal);
  } else {
    text = await readTrustedRoot(settings.trustedRoot, signal);
  }

  if (!file) {
    return output.text(text);
  }
  if (file === INSTALLED_ROOT) {
    // If the folder cannot be made, writing the file fails with the better message.
    ignoring(["EEXIST", "EACCES", "EROFS"], () => mkdirSync(dirname(file)));
  }
  writeResult(file, text, force);
}
