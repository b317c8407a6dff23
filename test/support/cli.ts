import { spawnSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { PROJECT } from "./machine.ts";

/** Runs the built program. */
export function installer(args, options = {}) {
  return spawnSync(process.execPath, [join(PROJECT, "dist/installer.js"), ...args], {
    encoding: "utf8",
    ...options,
    // Node reads the extra certificates at every start.
    env: { ...process.env, NODE_EXTRA_CA_CERTS: undefined, ...options.env },
  });
}

/** A folder with these files, for the length of a test. */
export function folderWith(files = {}) {
  const folder = mkdtempSync(join(tmpdir(), "installer-test-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  for (const [name, content] of Object.entries(files)) {
    writeFileSync(join(folder, name), content);
  }
  return folder;
}
