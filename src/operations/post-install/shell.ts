import { GENERATORS } from "../../distro/initramfs/registry.ts";
import { definePostOperation } from "../operation.ts";
import { command } from "../parameters.ts";

/** The programs that are known to take long. */
const SLOW_PROGRAMS = [...GENERATORS.map(({ command }) => command), "apt", "apt-get", "dnf", "flatpak"];
const SLOW = new RegExp(`\\b(${SLOW_PROGRAMS.join("|")})\\b`);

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
  // Most commands take a moment, but a few are known to take long.
  seconds: ({ commands }) => commands.reduce((sum, line) => sum + (SLOW.test(line) ? 10 : 0.05), 0.05),
  async apply({ commands }, { target }) {
    for (const line of commands) {
      await target.shell(line);
    }
  },
});
