// Bundles the program with its libraries, so that it starts fast and needs nothing but Node.
import { chmodSync, rmSync } from "node:fs";
import { build } from "esbuild";

const banner = [
  "#!/usr/bin/env node",
  // CommonJS libraries expect `require`.
  'import { createRequire as makeRequire } from "node:module";',
  "const require = makeRequire(import.meta.url);",
].join("\n");

rmSync("dist", { recursive: true, force: true });
await build({
  entryPoints: { installer: "src/cli/main.ts" },
  outdir: "dist",
  bundle: true,
  splitting: true,
  chunkNames: "chunks/[name]-[hash]",
  platform: "node",
  format: "esm",
  target: "node20.19",
  mainFields: ["module", "main"],
  banner: { js: banner },
  logLevel: "warning",
});
chmodSync("dist/installer.js", 0o755);
