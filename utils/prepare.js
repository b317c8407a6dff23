// npm runs this after an install from git or in the checkout, and before it packs.
import { execFileSync } from "node:child_process";
import { existsSync } from "node:fs";

// For `npm install --global git+…`, npm passes --global on to the clone, which then gets no build tools.
if (!existsSync("node_modules/esbuild"))
  execFileSync(
    "npm",
    ["ci", "--global=false", "--location=project", "--prefix=.", "--include=dev", "--ignore-scripts"],
    { stdio: "inherit" },
  );
await import("./build.js");
execFileSync(process.execPath, ["node_modules/typescript/bin/tsc", "--project", "tsconfig.types.json"], {
  stdio: "inherit",
});
