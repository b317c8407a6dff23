import { defineCommand } from "../../command.ts";
import { bootKeys, disk, dryRun } from "./options.ts";

export const updateBootloader = defineCommand({
  name: "update-bootloader",
  describe: "Install the present root's newer loader",
  yieldsToRecipeFile: true,
  positionals: {},
  options: {
    force: { type: "boolean", describe: "Also try one that has failed its trial" },
    auto: { type: "boolean", describe: "As after a boot: obey updateBootloader" },
    disk,
    "dry-run": dryRun,
    "boot-keys": bootKeys,
  },
  examples: [{ line: "sudo installer update-bootloader --dry-run", describe: "Say whether one is newer" }],
  async run(args, invocation) {
    const { updateLoaders } = await import("../../../ab/loader/update.ts");
    const { withSession } = await import("./system-access.ts");

    const { output } = invocation;
    const lines = await withSession(args, invocation, args["dry-run"] ? "rehearse" : "write", (session) =>
      updateLoaders(session, {
        dryRun: args["dry-run"],
        force: args.force,
        onlyTrial: args.auto && !session.system.config.updateBootloader,
      }),
    );
    output.results(lines.length > 0 ? lines : ["No loader was changed."]);
  },
});
