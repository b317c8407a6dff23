import { defineCommand } from "../command.ts";
import { json } from "../shared-options.ts";

export const doctor = defineCommand({
  name: "doctor",
  describe: "Say what this machine can do, and what it lacks",
  positionals: {},
  options: { json },
  examples: [{ line: "installer doctor", describe: "Find the packages that a live system still needs" }],
  async run(args, { output, signal }) {
    const { listCapabilities } = await import("../../engine/probe/capabilities.ts");
    const { Host } = await import("../../system/exec/host.ts");
    const { table } = await import("../display/table.ts");

    const capabilities = await listCapabilities(new Host(output.listener, signal));
    const packages = [...new Set(capabilities.flatMap((capability) => capability.packages))].sort();
    if (args.json) {
      return output.json({ version: 1, capabilities, packages });
    }

    const rows = capabilities.map(({ name, available, lacks }) => {
      if (available === null) {
        return ["maybe", name, "the kernel's modules cannot be seen"];
      }
      return available ? ["yes", name] : ["no", name, `lacks ${lacks.join(", ")}`];
    });
    const advice =
      packages.length > 0
        ? `To add the missing tools: apt-get install ${packages.join(" ")}`
        : "No tool is missing.";
    output.results([...table(rows), "", advice]);
  },
});
