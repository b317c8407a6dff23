import { spawnSync } from "node:child_process";
import { join } from "node:path";
import { PROJECT } from "./machine.ts";

/** Runs the built program. */
export function installer(args, options = {}) {
  return spawnSync(process.execPath, [join(PROJECT, "dist/installer.js"), ...args], {
    encoding: "utf8",
    ...options,
  });
}
