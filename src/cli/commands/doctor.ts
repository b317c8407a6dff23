import { listCapabilities } from "../../engine/probe/capabilities.ts";
import { Host } from "../../system/exec/host.ts";
import type { Invocation } from "../command.ts";
import { table } from "../display/table.ts";

export async function doctorCommand(json: boolean, { output, signal }: Invocation): Promise<void> {
  const capabilities = await listCapabilities(new Host(output.listener, signal));
  const packages = [...new Set(capabilities.flatMap((capability) => capability.packages))].sort();
  if (json) {
    return output.json({ version: 1, capabilities, packages });
  }
  const rows = capabilities.map(({ name, available, lacks }) => {
    if (available === null) {
      return ["maybe", name, "the kernel's modules cannot be seen"];
    }
    return available ? ["yes", name] : ["no", name, `lacks ${lacks.join(", ")}`];
  });
  for (const line of table(rows)) {
    output.result(line);
  }
  output.result("");
  output.result(
    packages.length > 0
      ? `To add the missing tools: apt-get install ${packages.join(" ")}`
      : "No tool is missing.",
  );
}
