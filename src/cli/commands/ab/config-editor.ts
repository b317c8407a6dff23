import { defineCommand } from "../../command.ts";
import { disk } from "./options.ts";

export const configEditor = defineCommand({
  name: "config-editor",
  describe: "Edit abroot.json, and check it",
  alsoIn: "abroot",
  positionals: {},
  options: { disk },
  examples: [{ line: "sudo installer config-editor", describe: "Change the upgrades' settings" }],
  async run(args, invocation) {
    const { runConfigEditor } = await import("./config-editor.run.ts");
    await runConfigEditor(args, invocation);
  },
});
