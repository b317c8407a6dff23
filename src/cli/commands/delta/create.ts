import { defineCommand } from "../../command.ts";
import { imageArgument } from "../../shared-options.ts";
import { CREATE_OPTIONS, deltaArgument } from "./options.ts";

export const deltaCreate = defineCommand({
  name: "delta create",
  describe: "Write what turns one image into another",
  positionals: {
    old: imageArgument("The image that the receiver has"),
    new: imageArgument("The image to ship"),
    file: deltaArgument,
  },
  options: CREATE_OPTIONS,
  examples: [{ line: "installer delta create oci:os:v1 oci:os:v2 v2.delta", describe: "Make a delta" }],
  async run(args, invocation) {
    const { runCreate } = await import("./create.run.ts");
    await runCreate([{ name: "default", baseline: args.old, target: args.new }], args.file, args, invocation);
  },
});
