import { checkCalendars } from "../../../ab/auto/calendar.ts";
import { readAutoSettings } from "../../../ab/auto/settings.ts";
import { readConfigFiles } from "../../../ab/state/config.ts";
import { ADMIN_CONFIG } from "../../../ab/state/paths.ts";
import { InstallerError, messageOf } from "../../../core/errors.ts";
import type { Host } from "../../../system/exec/host.ts";
import type { RootFiles } from "../../../system/files/root-files.ts";
import type { Invocation } from "../../command.ts";
import { confirm, editText } from "./interaction.ts";
import { withSession } from "./system-access.ts";

export async function runConfigEditor(
  args: { disk: string | undefined },
  invocation: Invocation,
): Promise<void> {
  const line = await withSession(args, invocation, "write", async ({ host, system: { files } }) => {
    const original = files.read(ADMIN_CONFIG) ?? "{}\n";
    const edited = await editUntilValid(host, files, original, invocation);
    if (edited === original) {
      return `${ADMIN_CONFIG} is as it was.`;
    }
    files.write(ADMIN_CONFIG, edited);
    return `Wrote ${ADMIN_CONFIG}`;
  });
  invocation.output.result(line);
}

/** A text that is left as it was is not checked. */
async function editUntilValid(
  host: Host,
  files: RootFiles,
  original: string,
  invocation: Invocation,
): Promise<string> {
  let text = original;
  while (true) {
    text = await editText("abroot.json", text, invocation);
    if (text === original) {
      return text;
    }
    try {
      const { warnings } = readConfigFiles(files, text);
      await checkCalendars(host, readAutoSettings(files, text));
      for (const warning of warnings) {
        host.warn(warning);
      }
      return text;
    } catch (error) {
      const triesAgain = await confirm(`${messageOf(error)}. Edit it again?`, invocation.signal);
      if (!triesAgain) {
        throw new InstallerError("recipe", `${messageOf(error)}; ${ADMIN_CONFIG} stays as it was`);
      }
    }
  }
}
