import { InstallerError } from "../../../core/errors.ts";
import { defineCommand } from "../../command.ts";
import { TRANSACTION_OPTIONS } from "./options.ts";

export const kargs = defineCommand({
  name: "kargs",
  describe: "Show or change the kernel's arguments",
  alsoIn: "abroot",
  positionals: {
    verb: { type: "string", choices: ["show", "edit", "set", "add", "remove"], describe: "By default, show" },
    arguments: { type: "list", describe: "To set, add or remove" },
  },
  options: TRANSACTION_OPTIONS,
  examples: [{ line: "sudo installer kargs add nomodeset", describe: "Add one, for the next boot" }],
  async run(args, invocation) {
    const { verb = "show", arguments: words = [] } = args;
    const needsWords = verb !== "show" && verb !== "edit";
    const hasWords = words.length > 0;
    if (needsWords !== hasWords) {
      throw new InstallerError("usage", `kargs ${verb} ${needsWords ? "needs" : "takes no"} arguments`, {
        hint: "see installer kargs --help",
      });
    }

    const { changeKargs, showKargs } = await import("./kargs.run.ts");
    if (verb === "show") {
      return showKargs(args, invocation);
    }
    await changeKargs(verb, words, args, invocation);
  },
});
