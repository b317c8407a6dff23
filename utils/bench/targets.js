// What the benchmarks install onto, and with.
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { measure, sh } from "./measure.js";

export const PROJECT = join(import.meta.dirname, "../..");
export const INSTALLER = [process.execPath, join(PROJECT, "dist/installer.js")];

/** A scratch folder and two loop devices, until this process ends. */
export function makeTargets() {
  const work = mkdtempSync("/var/tmp/installer-bench-");
  const loops = [];
  process.on("exit", () => {
    for (const loop of loops) {
      execFileSync("sh", [
        "-c",
        `umount --all-targets --recursive ${loop} 2>/dev/null; losetup --detach ${loop}`,
      ]);
    }
    rmSync(work, { recursive: true });
  });
  process.on("SIGINT", () => process.exit(130));
  for (const name of ["a", "b"]) {
    execFileSync("truncate", ["--size=20G", join(work, name)]);
    loops.push(execFileSync("losetup", ["--find", "--show", join(work, name)], { encoding: "utf8" }).trim());
  }
  const format = () => sh('for loop; do mkfs.btrfs --force --quiet "$loop"; done; sync', ...loops);
  function install(method, source, roots) {
    const mountpoints = loops.slice(0, roots).map((partition) => ({ partition, target: "/" }));
    const recipe = join(work, "recipe.json");
    writeFileSync(recipe, JSON.stringify({ mountpoints, installation: { method, source } }));
    return measure([...INSTALLER, recipe]);
  }
  return { work, loops, format, install };
}
