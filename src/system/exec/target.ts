import { resolve } from "node:path";
import { RootFiles } from "../files/root-files.ts";
import type { Host } from "./host.ts";
import { LONG_TIMEOUT, type RunOptions, type RunResult } from "./run.ts";

/** The system that a post-installation step acts on: a root, or the host. */
export interface Target {
  readonly files: RootFiles;
  /** A path as that system's commands see it: they start in the working directory, or at `/` in a chroot. */
  absolute(path: string): string;
  /** Runs a tool of that system. */
  run(argv: readonly string[], options?: RunOptions): Promise<RunResult>;
  /** Runs a command from a recipe through `sh -c`; `args` become its "$@". */
  shell(command: string, args?: readonly string[]): Promise<void>;
}

const COMMAND_LENGTH_IN_ERROR = 100;

export function shellCall(
  host: Host,
  command: string,
  args: readonly string[],
  env: NodeJS.ProcessEnv,
): [string[], RunOptions] {
  const masked = host.mask(command);
  const shown =
    masked.length > COMMAND_LENGTH_IN_ERROR ? `${masked.slice(0, COMMAND_LENGTH_IN_ERROR)}…` : masked;
  return [
    ["sh", "-c", "--", command, "sh", ...args],
    { name: `\`${shown}\``, fromRecipe: true, seconds: LONG_TIMEOUT, env },
  ];
}

export function hostTarget(host: Host, env: NodeJS.ProcessEnv): Target {
  return {
    files: new RootFiles("/"),
    absolute: (path) => resolve(path),
    run: (argv, options) => host.run(argv, options),
    shell: async (command, args = []) => {
      await host.run(...shellCall(host, command, args, env));
    },
  };
}
