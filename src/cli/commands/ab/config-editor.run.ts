import { parseConfig } from "../../../ab/state/config.ts";
import { ADMIN_CONFIG } from "../../../ab/state/paths.ts";
import { InstallerError, messageOf } from "../../../core/errors.ts";
import type { Invocation } from "../../command.ts";
import { confirm, editText } from "./interaction.ts";
import { onSystem } from "./system-access.ts";

export async function configEditorCommand(args: { disk?: string }, invocation: Invocation): Promise<void> {
  const line = await onSystem(args, invocation, "write", async ({ system: { files } }) => {
    const old = files.read(ADMIN_CONFIG) ?? "{}\n";
    for (let text = old; ; ) {
      text = await editText("abroot.json", text, invocation);
      if (text === old) {
        return `${ADMIN_CONFIG} is as it was.`;
      }
      try {
        parseConfig(text, "the edited file");
      } catch (error) {
        if (await confirm(`${messageOf(error)}. Edit it again?`, invocation.signal)) {
          continue;
        }
        throw new InstallerError("recipe", `${messageOf(error)}; ${ADMIN_CONFIG} stays as it was`);
      }
      files.write(ADMIN_CONFIG, text);
      return `Wrote ${ADMIN_CONFIG}`;
    }
  });
  invocation.output.result(line);
}
