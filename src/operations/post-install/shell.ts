import { definePostOperation } from "../operation.ts";
import { command } from "../parameters.ts";

export const shell = definePostOperation({
  name: "shell",
  description:
    "Runs commands through `sh -c`, in order; the first failure ends the run. What they mount stays " +
    "mounted for later steps.",
  variadic: true,
  parameters: {
    type: "object",
    properties: { commands: { type: "array", items: command, description: "The commands." } },
    required: ["commands"],
    additionalProperties: false,
  },
  runsAnything: true,
  changes: "runs its commands",
  targetTools: () => ["sh"],
  async apply({ commands }, { target }) {
    for (const line of commands) await target.shell(line);
  },
});
