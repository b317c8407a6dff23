// An esbuild plugin that compiles the validators of the built-in schemas. ajv itself is then loaded only for others.
import { rmSync } from "node:fs";
import { resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { Ajv } from "ajv";
import standalone from "ajv/dist/standalone/index.js";
import { build } from "esbuild";

const COMPILER = "src/recipe/compiler.ts";

async function loadDeclarations() {
  const contents = `
    export { AJV_OPTIONS } from "./${COMPILER}";
    export { builtInRegistry } from "./src/library/operations.ts";
    export { disk } from "./src/operations/parameters.ts";
    export { recipeSchema } from "./src/recipe/schema.ts";
    export { settingsSchema } from "./src/cli/settings.ts";
    export { rulesOf } from "./src/recipe/values.ts";`;
  const options = {
    bundle: true,
    platform: "node",
    format: "esm",
    packages: "external",
    loader: { ".sh": "text" },
    // What the declarations import lazily stays in chunks of its own, which are never loaded here.
    splitting: true,
    outdir: "dist/declarations",
  };
  await build({ stdin: { contents, resolveDir: "." }, ...options });
  const entry = pathToFileURL(resolve(options.outdir, "stdin.js"));
  return import(entry).finally(() => rmSync(options.outdir, { recursive: true }));
}

/** The schemas that judge single values; the reader walks lists and objects itself. */
function leavesOf(schema) {
  const { properties = {}, items, additionalProperties } = schema;
  const parts = [...Object.values(properties), items, additionalProperties].filter(Boolean);
  return parts.length > 0 && !schema.writeOnly ? parts.flatMap(leavesOf) : [schema];
}

async function precompiledModule() {
  const { AJV_OPTIONS, builtInRegistry, disk, recipeSchema, settingsSchema, rulesOf } =
    await loadDeclarations();
  const schemas = [
    disk,
    recipeSchema,
    settingsSchema,
    ...builtInRegistry().all.map(({ parameters }) => parameters),
  ];
  const keys = [...new Set(schemas.flatMap(leavesOf).map(rulesOf))];
  const ajv = new Ajv({ ...AJV_OPTIONS, code: { source: true, esm: true } });
  for (const [index, key] of keys.entries()) {
    ajv.addSchema(JSON.parse(key), `rule${index}`);
  }
  return `${standalone(ajv, Object.fromEntries(keys.map((_, index) => [`rule${index}`, `rule${index}`])))}
    const known = new Map([${keys.map((key, index) => `[${JSON.stringify(key)}, rule${index}]`).join(",")}]);
    export const compile = (schema) => known.get(schema) ?? require("./compiler.cjs").compile(schema);`;
}

/** `inputs` gets the files that go into the separate bundle of ajv. */
export const precompile = (inputs) => ({
  name: "precompile",
  setup(bundler) {
    bundler.onResolve({ filter: /^\.\/compiler\.cjs$/ }, () => ({ external: true }));
    bundler.onLoad({ filter: /src\/recipe\/compiler\.ts$/ }, async () => {
      const { metafile } = await build({
        entryPoints: [COMPILER],
        bundle: true,
        platform: "node",
        outfile: "dist/chunks/compiler.cjs",
        metafile: true,
      });
      inputs.push(...Object.keys(metafile.inputs));
      return { contents: await precompiledModule(), loader: "js" };
    });
  },
});
