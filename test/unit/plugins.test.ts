import { expect, test } from "vitest";
import { folderWith, installer } from "../support/cli.ts";

const declared = (changes = "") =>
  `export default { phase: "postInstallation", name: "mine", description: "Mine.", apply() {},
    parameters: { type: "object", properties: { text: { type: "string" } } }, ${changes} };`;
const recipe = JSON.stringify({
  mountpoints: [{ partition: "/dev/sdz1", target: "/" }],
  installation: { method: "unsquashfs", source: "root.squashfs" },
  postInstallation: [{ operation: "mine", params: ["text"] }],
});

function validateWith(...plugins) {
  const names = plugins.map((_, index) => `${index}.mjs`);
  const cwd = folderWith(Object.fromEntries(names.map((name, index) => [name, plugins[index]])));
  return installer(["validate", ...names.flatMap((name) => ["--plugin", name]), "-"], { cwd, input: recipe });
}

test("a plain declaration is enough, and its timer does not keep the program alive", () => {
  expect(validateWith(`setInterval(() => {}, 1000); ${declared()}`)).toMatchObject({ status: 0, stderr: "" });
});

test.for([
  ["export default {", "cannot be loaded: Unexpected end of input"],
  ['throw new Error("no licence")', "cannot be loaded: no licence"],
  ['import "absent";', "cannot be loaded: Cannot find package 'absent'"],
  ["export const helper = 1;", "exports no operation"],
  ["export default 1;", "expected an operation"],
  [declared('name: "hostname"'), 'declares the operation "hostname", which the installer itself has already'],
  [declared('name: "label"'), 'declares the operation "label", which the installer itself has already'],
  [declared('phase: "post"'), '"phase" must be'],
  [declared('phase: "setup"'), '"plan" is missing'],
  [declared("apply: undefined"), '"apply" is missing'],
  [declared("plann() {}"), 'unknown member "plann"; did you mean "plan"?'],
  [declared('tools: ["sh"]'), '"tools" must be of type function'],
  [declared("parameters: {}"), '"parameters" must be a JSON Schema'],
  [
    declared('parameters: { type: "object", properties: { a: { type: "text" } } }'),
    'parameter "a" is invalid',
  ],
  [declared('parameters: { type: "object", properties: {}, required: ["a"] }'), '"required" must list'],
  [declared("variadic: true"), 'must be of type "array"'],
  [declared("check() { return null.length; }"), '"check" failed'],
  [declared('check: () => ["no"]'), "it did not give a list of { parameter, message }"],
])("a broken plugin is named: %#", ([plugin, message]) => {
  const { status, stderr } = validateWith(plugin);
  expect(stderr).toMatch(/^installer: recipe: the plugin \S+\/0\.mjs.*\(exit 3\)\n(hint: .*\n)?$/);
  expect([status, stderr]).toEqual([3, expect.stringContaining(message)]);
});

test("two plugins with one name are both named", () => {
  expect(validateWith(declared(), declared()).stderr).toMatch(
    /1\.mjs declares .* which the plugin \S+0\.mjs has/,
  );
});

test("a missing plugin is exit 4", () => {
  expect(installer(["validate", "--plugin", "/nowhere.mjs", "-"], { input: recipe })).toMatchObject({
    status: 4,
    stderr: "installer: content: cannot read the plugin /nowhere.mjs: no such file or directory (exit 4)\n",
  });
});
