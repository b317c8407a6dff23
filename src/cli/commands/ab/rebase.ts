import { InstallerError } from "../../../core/errors.ts";
import { defineCommand } from "../../command.ts";
import { FETCH_OPTIONS, TRANSACTION_OPTIONS } from "./options.ts";

export const rebase = defineCommand({
  name: "rebase",
  describe: "Follow another image, and upgrade to it",
  alsoIn: "abroot",
  positionals: {
    image: { type: "string", required: true, describe: "registry/name:tag, name:tag or :tag" },
  },
  options: {
    "rebase-only": { type: "boolean", alias: "n", describe: "Only note the image, for the next upgrade" },
    "keep-packages": { type: "boolean", alias: "k", describe: "Keep the layered packages" },
    "remove-packages": { type: "boolean", alias: "r", describe: "Drop the added packages" },
    ...TRANSACTION_OPTIONS,
    ...FETCH_OPTIONS,
  },
  examples: [{ line: "sudo installer rebase :testing", describe: "Follow another tag" }],
  async run(args, invocation) {
    if (args["keep-packages"] && args["remove-packages"]) {
      throw new InstallerError("usage", "give either --keep-packages or --remove-packages");
    }
    const { runRebase } = await import("./rebase.run.ts");
    await runRebase(args, invocation);
  },
});
