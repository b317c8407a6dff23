import { InstallerError, locateError } from "../../core/errors.ts";
import { inspectImage } from "../../inspect/inspect.ts";
import { displaySource } from "../../net/options.ts";
import { withoutLogin } from "../../oci/reference.ts";
import { Host } from "../../system/exec/host.ts";
import type { Invocation } from "../command.ts";
import { reportLines } from "../display/inspect-text.ts";
import { architectureOf, checkedKindOf } from "../image-arguments.ts";
import type { ImageArguments } from "../shared-options.ts";

interface InspectArguments extends ImageArguments {
  readonly source: string;
  readonly json: boolean | undefined;
  readonly check: boolean | undefined;
}

export async function runInspect(
  args: InspectArguments,
  { output, settings, signal }: Invocation,
): Promise<void> {
  const { source, "plain-http": plainHttp } = args;
  const kind = checkedKindOf(source, plainHttp);
  const architecture = architectureOf(args.platform);
  const shownSource = withoutLogin(displaySource(source));

  const host = new Host(output.listener, signal);
  const report = await host
    .withCleanupScope(async () =>
      inspectImage(await kind.openReader(host, source, { ...settings, plainHttp }, architecture)),
    )
    .catch((error: unknown) => Promise.reject(locateError(shownSource, error)));

  if (args.json) {
    output.json({ version: 1, ...report });
  } else {
    output.results(reportLines(report));
  }
  if (args.check && !report.bootable) {
    throw new InstallerError("content", `${shownSource} cannot boot`);
  }
}
