import { defineCommand } from "../../command.ts";
import { imageArgument } from "../../shared-options.ts";
import { APPLY_OPTIONS, deltaArgument } from "./options.ts";

export const deltaApply = defineCommand({
  name: "delta apply",
  describe: "Rebuild the new image from a delta and the old one",
  positionals: {
    file: deltaArgument,
    old: imageArgument("The baseline"),
    out: imageArgument("Where to write the new image"),
  },
  options: {
    image: { type: "string", value: "NAME", describe: "Which of a bundle's images" },
    ...APPLY_OPTIONS,
  },
  examples: [{ line: "installer delta apply v2.delta oci:os:v1 oci:os:v2", describe: "Rebuild an image" }],
  async run(args, invocation) {
    const { runApply } = await import("./apply.run.ts");
    await runApply(args, invocation);
  },
});
