import { defineCommand } from "../../command.ts";
import { limitMemory } from "../../memory.ts";
import { IMAGE_OPTIONS, imageArgument, json } from "../../shared-options.ts";

export const diff = defineCommand({
  name: "diff",
  describe: "List the package changes between two images",
  positionals: {
    old: imageArgument("An OCI image, or a squashfs, EROFS or tar file"),
    new: imageArgument("Another"),
  },
  options: { json, ...IMAGE_OPTIONS },
  examples: [
    {
      line: "installer diff registry.example/os:1 registry.example/os:2",
      describe: "See what an update changes",
    },
  ],
  async run(args, invocation) {
    limitMemory();
    const { runDiff } = await import("./diff.run.ts");
    await runDiff(args, invocation);
  },
});
