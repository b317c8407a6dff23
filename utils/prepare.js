// npm runs this after an install from git or in the checkout, and before it packs.

import { execFileSync } from "node:child_process";
import { cpSync, existsSync, mkdirSync, realpathSync, unlinkSync } from "node:fs";
import { join } from "node:path";

// For `npm install --global git+…`, npm passes --global on to the clone, which then gets no build tools.
if (!existsSync("node_modules/esbuild")) {
  execFileSync(
    "npm",
    ["ci", "--global=false", "--location=project", "--prefix=.", "--include=dev", "--ignore-scripts"],
    { stdio: "inherit" },
  );
}
// That also makes the installed package a link to the clone, which npm is about to delete.
const installed = join(process.env.npm_config_global_prefix ?? "", "lib/node_modules/installer");
// npm runs this script twice in its clone; the run without the variable is the last before packing.
const isPackingClone = /\/git-clone\w+$/.test(process.cwd()) && !process.env._PACOTE_NO_PREPARE_;
if (isPackingClone && existsSync(installed) && realpathSync(installed) === process.cwd()) {
  unlinkSync(installed);
  mkdirSync(installed);
}

// The package has the examples at its top level. The prepack script copies them, but npm skips it for a clone.
if (isPackingClone) {
  cpSync("docs/examples", "examples", { recursive: true });
}

await import("./build.js");
execFileSync(process.execPath, ["node_modules/typescript/bin/tsc", "--project", "tsconfig.types.json"], {
  stdio: "inherit",
});
