import { resolve } from "node:path";
import { RootFiles } from "../files/root-files.ts";
import type { Host } from "./host.ts";
import { LONG_TIMEOUT_SECONDS, type RunOptions, type RunResult } from "./run.ts";

/** The system that a post-installation step acts on: a root, or the host. */
export interface Target {
  readonly files: RootFiles;
  /**
   * Resolves a relative path as the target's commands do: from the working directory, or from `/` in a
   * chroot.
   */
  absolute(path: string): string;
  /** Runs one of the target's own programs. */
  run(argv: readonly string[], options?: RunOptions): Promise<RunResult>;
  /** Runs a command from a recipe through `sh -c`; `args` become its "$@". */
  shell(command: string, args?: readonly string[]): Promise<void>;
}

const COMMAND_LENGTH_IN_ERROR = 100;

/** How to run a recipe's shell command. Messages call it by its own text, masked and shortened. */
export function shellCall(
  host: Host,
  command: string,
  args: readonly string[],
  env: NodeJS.ProcessEnv,
): { argv: string[]; options: RunOptions } {
  const masked = host.mask(command);
  const shown =
    masked.length > COMMAND_LENGTH_IN_ERROR ? `${masked.slice(0, COMMAND_LENGTH_IN_ERROR)}…` : masked;
  return {
    argv: ["sh", "-c", "--", command, "sh", ...args],
    options: { name: `\`${shown}\``, fromRecipe: true, seconds: LONG_TIMEOUT_SECONDS, env },
  };
}

export function hostTarget(host: Host, env: NodeJS.ProcessEnv): Target {
  return {
    files: new RootFiles("/"),
    absolute: (path) => resolve(path),
    run: (argv, options) => host.run(argv, options),
    shell: async (command, args = []) => {
      const { argv, options } = shellCall(host, command, args, env);
      await host.run(argv, options);
    },
  };
}
