import { GENERATORS } from "../../distro/initramfs/registry.ts";
import { definePostOperation } from "../operation.ts";
import { command } from "../parameters.ts";

/** The programs that are known to take long. */
const SLOW_PROGRAMS = [...GENERATORS.map(({ command }) => command), "apt", "apt-get", "dnf", "flatpak"];
const SLOW_COMMAND = new RegExp(`\\b(${SLOW_PROGRAMS.join("|")})\\b`);
const SLOW_COMMAND_SECONDS = 10;
const QUICK_COMMAND_SECONDS = 0.05;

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
  seconds({ commands }) {
    const estimates = commands.map((line) =>
      SLOW_COMMAND.test(line) ? SLOW_COMMAND_SECONDS : QUICK_COMMAND_SECONDS,
    );
    // The sum starts above zero, so that a step without commands has a share too.
    return estimates.reduce<number>((sum, seconds) => sum + seconds, QUICK_COMMAND_SECONDS);
  },
  async apply({ commands }, { target }) {
    for (const line of commands) {
      await target.shell(line);
    }
  },
});
