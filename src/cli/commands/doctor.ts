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
    const { SECURE_BOOT_WORDS, secureBootState } = await import("../../system/host/secure-boot.ts");
    const { hasTpm2 } = await import("../../system/host/tpm.ts");

    const [secureBoot, tpm2] = [secureBootState(), hasTpm2()];
    const capabilities = await listCapabilities(new Host(output.listener, signal));
    const packages = [...new Set(capabilities.flatMap((capability) => capability.packages))].sort();
    if (args.json) {
      return output.json({ version: 1, capabilities, packages, secureBoot, tpm2 });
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
    const firmware = `Secure Boot is ${SECURE_BOOT_WORDS[secureBoot]}, and there is ${tpm2 ? "a" : "no"} TPM 2.0.`;
    output.results([...table(rows), "", firmware, advice]);
  },
});
