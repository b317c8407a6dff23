import { InstallerError } from "../../../core/errors.ts";
import { defineCommand } from "../../command.ts";
import { json, NETWORK_OPTIONS } from "../../shared-options.ts";
import { TRANSACTION_OPTIONS } from "./options.ts";

export const pkg = defineCommand({
  name: "pkg",
  describe: "Layer packages on the image",
  alsoIn: "abroot",
  positionals: {
    verb: {
      type: "string",
      required: true,
      choices: ["add", "remove", "list", "apply"],
      describe: "What to do",
    },
    names: { type: "list", describe: "To add or remove" },
  },
  options: {
    "force-apply": { type: "boolean", describe: "Apply even if nothing is pending" },
    "force-enable-user-agreement": {
      type: "boolean",
      alias: "f",
      describe: "Agree to layering without being asked",
    },
    json,
    ...TRANSACTION_OPTIONS,
    ...NETWORK_OPTIONS,
  },
  examples: [
    {
      line: "sudo installer pkg add htop && sudo installer pkg apply",
      describe: "Add a package, for the next boot",
    },
  ],
  async run(args, invocation) {
    const { verb, names = [] } = args;
    const needsNames = verb === "add" || verb === "remove";
    const hasNames = names.length > 0;
    if (needsNames !== hasNames) {
      throw new InstallerError("usage", `pkg ${verb} ${needsNames ? "needs" : "takes no"} names`, {
        hint: "see installer pkg --help",
      });
    }

    const { applyPackages, listPackages, stagePackages } = await import("./pkg.run.ts");
    if (verb === "list") {
      return listPackages(args, invocation);
    }
    if (verb === "apply") {
      return applyPackages(args, invocation);
    }
    await stagePackages(verb, names, args, invocation);
  },
});
