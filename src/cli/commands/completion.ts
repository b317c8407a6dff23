import { defineCommand } from "../command.ts";
import { GLOBAL_OPTIONS } from "../shared-options.ts";

export const completion = defineCommand({
  name: "completion",
  describe: "Print a completion script",
  alsoIn: "abroot",
  positionals: {
    shell: { type: "string", choices: ["bash", "zsh"], describe: "By default, that of $SHELL" },
  },
  options: {},
  examples: [{ line: "source <(installer completion bash)", describe: "Complete in this shell" }],
  async run(args, { output, commands }) {
    const shell = args.shell ?? (process.env.SHELL?.endsWith("zsh") ? "zsh" : "bash");
    const { completionScript } = await import("../help/completion.ts");
    output.text(completionScript(shell, commands, GLOBAL_OPTIONS));
  },
});
