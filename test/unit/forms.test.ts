import { readFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { InstallerError } from "../../src/core/errors.ts";
import { installer } from "../support/cli.ts";
import { PROJECT } from "../support/machine.ts";
import { validateRecipe } from "../support/recipes.ts";

const clean = readFileSync(join(PROJECT, "recipes/thin-encrypted-uefi.json"), "utf8").replace("Owner", "Zoë");
const read = (bytes) => validateRecipe(Buffer.from(bytes), "r");
const meaning = (bytes) =>
  JSON.stringify(read(bytes), (key, value) =>
    ["where", "place", "warnings"].includes(key)
      ? undefined
      : key === "operation"
        ? value.name
        : value instanceof Map
          ? [...value]
          : value,
  );
const utf16 = (text) => Buffer.from(text, "utf16le");

describe("a recipe as people save it means the same", () => {
  test.for([
    ["a byte-order mark", `\ufeff${clean}`],
    ["UTF-16", utf16(`\ufeff${clean}`)],
    ["UTF-16 without a mark", utf16(clean)],
    ["big-endian UTF-16", utf16(`\ufeff${clean}`).swap16()],
    ["CRLF", clean.replaceAll("\n", "\r\n")],
    ["comments", `// first\n${clean.replace('"setup"', '/* "x": [ */ "setup"')}// last`],
    ["trailing commas", clean.replace(/(["\d}\]])(\s*[}\]])/g, "$1,$2")],
    ["keys in capitals", clean.replace(/"(?!main)(\w+)":/g, (key) => key.toUpperCase())],
    [
      "numbers and truth values in quotes",
      clean.replace(/(?<=[[ ])(-1|1|513|1537|true|false)(?=[,\]])/g, '"$1"'),
    ],
  ])("with %s", ([, variant]) => {
    expect(Buffer.from(variant).equals(Buffer.from(clean))).toBe(false);
    expect(meaning(variant)).toBe(meaning(clean));
  });
});

test.for([
  [
    "Latin-1",
    Buffer.from('{\r\n"setup": [],\r\n"é": 1}', "latin1"),
    "r:3: this line has bytes that are not valid UTF-8",
  ],
  [
    "half a UTF-16 pair",
    utf16('\ufeff{\n"\ud800": 1}'),
    "r:2: this line has bytes that are not valid UTF-16LE",
  ],
  ["UTF-32", Buffer.from([0xff, 0xfe, 0, 0, 0x7b, 0, 0, 0]), "r:1: the file is in UTF-32"],
  ["a repeated key", '{"setup": [],\n"setup": []}', 'r:2: the key "setup" is given twice'],
  [
    "a key repeated in another case",
    '{"setup": [{"operation": "vgremove", "params": {"name": "a",\n"NAME": "b"}}]}',
    'r:2: setup step 1 (vgremove): the parameter "NAME" is given twice',
  ],
  [
    "a repeated disk",
    '{"disks": {"a": {"path": "/dev/sda"},\n"a": {"path": "/dev/sdb"}}}',
    'r:2: disks: the key "a" is given twice',
  ],
  [
    "curly quotes",
    "{\n“setup”: []}",
    "r:2: not valid JSON: this is not a value; text needs plain double quotes",
  ],
  ["a missing comma", '{"setup": []\n"mountpoints": []}', "r:2: not valid JSON: expected a comma"],
  ["nothing", " \n", "r:1: the file is empty"],
  ["deep nesting", "[".repeat(1_000_000), "r:1: lists and objects nest more than 32 deep"],
  ["deep nesting among stray closers", "[}".repeat(500_000), "nest more than 32 deep"],
  [
    "too many steps",
    JSON.stringify({ setup: Array(10_001).fill({}) }),
    "setup: has 10001 items, and the limit is 10000",
  ],
])("%s is refused with its cause and line", ([, bytes, message]) => {
  const { status, stderr } = installer(["validate", "-"], { input: Buffer.from(bytes) });
  expect([status, stderr]).toEqual([3, expect.stringContaining(message.replace(/^r:/, "stdin:"))]);
});

test("endless input is refused at the size limit", () => {
  expect(installer(["validate", "/dev/zero"])).toMatchObject({
    status: 3,
    stderr: expect.stringContaining("larger than 4 MiB"),
  });
});

test("a flood of errors ends at a hundred", () => {
  const lines = installer(["validate", "-"], { input: JSON.stringify({ setup: Array(5000).fill(1) }) })
    .stderr.trim()
    .split("\n");
  expect([lines.length, lines.at(-1)]).toEqual([101, "installer: recipe: stopped after 100 errors (exit 3)"]);
});

describe("fuzzing gives a recipe or a recipe error, nothing else", () => {
  const survives = (bytes) => {
    try {
      expect(read(bytes).setup).toBeInstanceOf(Array);
    } catch (error) {
      expect(error, String(error?.stack)).toBeInstanceOf(InstallerError);
      expect(error.category).toBe("recipe");
    }
  };

  test("bytes changed at random", () => {
    const edits = fc.array(fc.tuple(fc.nat(clean.length), fc.nat(8), fc.uint8Array({ maxLength: 4 })), {
      minLength: 1,
      maxLength: 4,
    });
    const edit = (bytes, [at, cut, put]) =>
      Buffer.concat([bytes.subarray(0, at), put, bytes.subarray(at + cut)]);
    fc.assert(
      fc.property(edits, (list) => survives(list.reduce(edit, Buffer.from(clean)))),
      { seed: 1, numRuns: 1000 },
    );
  });

  test("any value in any place", () => {
    const paths = (value) => [
      [],
      ...(value && typeof value === "object"
        ? Object.entries(value).flatMap(([key, child]) => paths(child).map((path) => [key, ...path]))
        : []),
    ];
    const odd = fc.constantFrom(
      "__proto__",
      "constructor",
      "@main:0",
      "1e999",
      "",
      "9".repeat(400),
      "\ud800",
      -1,
      1e308,
      [[]],
      JSON.parse('{"__proto__": 1}'),
    );
    const change = fc.tuple(
      fc.constantFrom(...paths(JSON.parse(clean)).slice(1)),
      fc.oneof(odd, fc.jsonValue({ maxDepth: 2 })),
    );
    fc.assert(
      fc.property(change, ([path, value]) => {
        const recipe = JSON.parse(clean);
        path.slice(0, -1).reduce((parent, key) => parent[key], recipe)[path.at(-1)] = value;
        survives(JSON.stringify(recipe));
      }),
      { seed: 1, numRuns: 2000 },
    );
  });
});
