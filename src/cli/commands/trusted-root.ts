import { defineCommand } from "../command.ts";
import { RESULT_FILE_OPTIONS, trustedRoot } from "../shared-options.ts";

export const printTrustedRoot = defineCommand({
  name: "trusted-root",
  describe: "Print or refresh Sigstore's trusted root",
  positionals: {},
  options: {
    refresh: { type: "boolean", describe: "Fetch the present one through TUF" },
    mirror: { type: "string", value: "URL", describe: "Another Sigstore's TUF repository" },
    "tuf-root": { type: "string", value: "FILE", describe: "That repository's first root.json" },
    "trusted-root": trustedRoot,
    ...RESULT_FILE_OPTIONS,
  },
  examples: [
    {
      line: "installer trusted-root --refresh -o trusted_root.json",
      describe: "Fetch Sigstore's present keys",
    },
  ],
  async run(args, invocation) {
    const { runTrustedRoot } = await import("./trusted-root.run.ts");
    await runTrustedRoot(args, invocation);
  },
});
