import { mkdirSync } from "node:fs";
import { dirname } from "node:path";
import { InstallerError, ignoring } from "../../core/errors.ts";
import { isUrl } from "../../net/options.ts";
import { INSTALLED_ROOT, readTrustedRoot } from "../../trust/trusted-root.ts";
import type { TRUSTED_ROOT_OPTIONS } from "../catalogue.ts";
import type { Arguments, Invocation } from "../command.ts";
import { checkResults, writeResult } from "../result-file.ts";

export async function trustedRootCommand(
  args: Arguments<typeof TRUSTED_ROOT_OPTIONS>,
  { output, settings, signal }: Invocation,
): Promise<void> {
  const { refresh, mirror, "tuf-root": tufRoot, force = false } = args;
  const file = args.output === "-" ? undefined : args.output;
  if ((mirror || tufRoot) && !(refresh && mirror && tufRoot && isUrl(mirror) && URL.canParse(mirror))) {
    throw new InstallerError(
      "usage",
      "another repository takes --refresh, --mirror URL and --tuf-root together",
    );
  }
  checkResults(file ? [file] : [], [], force);
  const text = refresh
    ? await (await import("../../trust/refresh.ts")).fetchTrustedRoot(mirror, tufRoot, signal)
    : await readTrustedRoot(settings.trustedRoot, signal);
  if (!file) {
    return output.text(text);
  }
  if (file === INSTALLED_ROOT) {
    ignoring(["EEXIST", "EACCES", "EROFS"], () => mkdirSync(dirname(file)));
  }
  writeResult(file, text, force);
}
