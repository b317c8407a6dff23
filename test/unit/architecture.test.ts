import { readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { PROJECT } from "../support/machine.ts";

const TOP_DOWN = [
  "cli",
  "library",
  "ab",
  "differ",
  "engine",
  "recipe",
  "operations",
  "bootloaders",
  "distro",
  "sources",
  "delta",
  "trust",
  "oci",
  "net",
  "archive",
  "filesystems",
  "system",
  "disk-model",
  "core",
];

const sources = readdirSync(join(PROJECT, "src"), { recursive: true })
  .filter((path) => path.endsWith(".ts"))
  .map((path) => ({ path, text: readFileSync(join(PROJECT, "src", path), "utf8") }));

test("imports point down, never up", () => {
  const rank = (path) => TOP_DOWN.indexOf(path.split("/")[0]);
  const upward = sources.flatMap(({ path, text }) =>
    [...text.matchAll(/"(\.[^"]+\.ts)"/g)]
      .map(([, target]) => join(dirname(path), target))
      .filter((target) => rank(target) < rank(path))
      .map((target) => `${path} imports ${target}`),
  );
  expect(upward).toEqual([]);
});

test("one file starts processes", () => {
  expect(
    sources.filter(({ text }) => /"(execa|node:child_process)"/.test(text)).map(({ path }) => path),
  ).toEqual(["system/exec/process.ts"]);
});
