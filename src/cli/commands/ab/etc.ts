import { InstallerError } from "../../../core/errors.ts";
import { defineCommand } from "../../command.ts";
import { json } from "../../shared-options.ts";
import { disk } from "./options.ts";

export const etc = defineCommand({
  name: "etc",
  describe: "Show or take back the changes in /etc",
  yieldsToRecipeFile: true,
  positionals: {
    verb: { type: "string", required: true, choices: ["diff", "reset", "keep"], describe: "What to do" },
    paths: { type: "list", describe: "To make as the image has them, or to keep in a conflict" },
  },
  options: { json, disk },
  examples: [
    { line: "sudo installer etc diff", describe: "List what differs from the image" },
    { line: "sudo installer etc reset /etc/ssh/sshd_config", describe: "Take the image's version" },
  ],
  async run(args, invocation) {
    const { verb, paths = [] } = args;
    if (verb !== "diff" && (paths.length === 0 || args.json)) {
      throw new InstallerError("usage", `etc ${verb} ${args.json ? "takes no --json" : "needs paths"}`, {
        hint: "see installer etc --help",
      });
    }
    const { resolvePaths, showEtcDiff } = await import("./etc.run.ts");
    await (verb === "diff"
      ? showEtcDiff(paths, args, invocation)
      : resolvePaths(verb, paths, args, invocation));
  },
});
