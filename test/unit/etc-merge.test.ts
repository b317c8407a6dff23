import { execFileSync } from "node:child_process";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import fc from "fast-check";
import { afterAll, expect, test } from "vitest";
import { mergeEtc } from "../../src/ab/etc/merge.ts";
import { changesBetween, mergeTrees } from "../../src/ab/etc/tree.ts";
import { Host } from "../../src/system/exec/host.ts";

// The oracle's trees are flat: "type mode owner data" by path, where "" is the root and names are bytes.

const file = (data, mode = "644", owner = 0) => `file ${mode} ${owner} ${data}`;
const folder = (mode = "755", owner = 0) => `folder ${mode} ${owner} `;
const link = (target) => `link 777 0 ${target}`;
const fifo = (mode = "644") => `fifo ${mode} 0 `;
const TYPES = { file: 0o100000, folder: 0o040000, link: 0o120000, fifo: 0o010000 };

const isFolder = (entry) => entry?.startsWith("folder") ?? false;
const isWithin = (path, top) => path === top || path.startsWith(`${top}/`);
const parentOf = (path) => path.slice(0, path.lastIndexOf("/"));

/** Sets or deletes paths, and makes the folders above them. */
function edited(tree, edits) {
  const result = { "": folder(), ...tree };
  for (const [path, entry] of edits) {
    if (path === "" && !isFolder(entry)) {
      continue;
    }
    if (!isFolder(entry)) {
      for (const old of Object.keys(result)) {
        if (isWithin(old, path)) {
          delete result[old];
        }
      }
    }
    if (!entry) {
      continue;
    }
    result[path] = entry;
    for (let above = parentOf(path); !isFolder(result[above]); above = parentOf(above)) {
      result[above] = folder();
    }
  }
  return result;
}
const treeOf = (entries) => edited({}, Object.entries(entries));

/** Few names and values, so that the two sides often meet. */
function histories(names, owners) {
  const owner = fc.constantFrom(...owners);
  const entry = fc.oneof(
    fc
      .tuple(fc.constantFrom("", "x", "\xff\0"), fc.constantFrom("644", "400", "4755"), owner)
      .map((all) => file(...all)),
    fc.tuple(fc.constantFrom("755", "700", "1777"), owner).map((all) => folder(...all)),
    fc.constantFrom(link(names[0]), link("."), link("/nowhere/\xfe"), fifo(), fifo("600")),
    fc.constant(undefined),
  );
  const path = fc.array(fc.constantFrom(...names), { maxLength: 3 }).map((parts) => ["", ...parts].join("/"));
  const edits = (maxLength) => fc.array(fc.tuple(path, entry), { maxLength, size: "max" });
  return fc.tuple(edits(12), edits(6), edits(6)).map(([first, ours, theirs]) => {
    const base = edited({}, first);
    return [base, edited(base, ours), edited(base, theirs)];
  });
}

function expected([base, local, incoming]) {
  const paths = Object.keys({ ...base, ...local, ...incoming }).sort();
  const differ = (a, b, top) => paths.some((path) => isWithin(path, top) && a[path] !== b[path]);
  const disagree = (test) => test(base, local) && test(base, incoming) && test(local, incoming);
  // These cannot merge path by path: a side has no folder there, and it is not just a folder that the image dropped.
  const clashes = paths.filter(
    (path) =>
      disagree((a, b) => differ(a, b, path)) &&
      !(isFolder(local[path]) && isFolder(incoming[path] ?? base[path])),
  );
  const tree = {};
  for (const path of paths) {
    const isLocal = local[path] !== base[path] || clashes.some((top) => isWithin(path, top));
    const entry = (isLocal ? local : incoming)[path];
    if (entry) {
      tree[path] = entry;
    }
  }
  for (const path of paths.toReversed()) {
    if (path && tree[path]) {
      tree[parentOf(path)] ??= local[parentOf(path)];
    }
  }
  const conflicts = paths.filter(
    (path) =>
      (clashes.includes(path) || disagree((a, b) => a[path] !== b[path])) &&
      !clashes.some((top) => path.startsWith(`${top}/`)),
  );
  return { tree, conflicts };
}

function nested(tree, path = "") {
  const [type, mode, owner, data] = tree[path].split(" ");
  const entry = { mode: TYPES[type] | Number.parseInt(mode, 8), uid: owner >> 1, gid: owner & 1, data };
  if (type !== "folder") {
    return entry;
  }
  const below = Object.keys(tree).filter((other) => other && parentOf(other) === path);
  return {
    ...entry,
    children: new Map(below.map((other) => [other.slice(path.length + 1), nested(tree, other)])),
  };
}

test("trees merge as their paths do one by one, and the conflicts are exactly those where the sides disagree", () => {
  fc.assert(
    fc.property(histories(["a", "b"], [0, 1, 2]), (sides) => {
      const conflicts = [];
      const merged = mergeTrees(...sides.map((side) => nested(side)), conflicts);
      const oracle = expected(sides);
      expect(merged).toEqual(nested(oracle.tree));
      expect(conflicts.sort()).toEqual(oracle.conflicts);
    }),
    { seed: 1, numRuns: 2000 },
  );
});

test("the changes between two trees turn one into the other, in order, and touch nothing else", () => {
  fc.assert(
    fc.property(histories(["a", "b"], [0, 1, 2]), ([, from, to]) => {
      const { remove, copy } = changesBetween(nested(from), nested(to));
      const tree = edited(
        from,
        remove.map((path) => [path]),
      );
      for (const path of copy) {
        expect(path === "" || isFolder(tree[parentOf(path)])).toBe(true);
        expect(!tree[path] || (isFolder(tree[path]) && isFolder(to[path]))).toBe(true);
        tree[path] = to[path];
      }
      expect(tree).toEqual(to);
      expect([...remove, ...copy].filter((path) => from[path] === to[path])).toEqual([]);
    }),
    { seed: 1, numRuns: 1000 },
  );
});

const scratch = fs.mkdtempSync(join(tmpdir(), "installer-test-"));
afterAll(() => fs.rmSync(scratch, { recursive: true }));
const bytes = (text) => Buffer.from(text, "latin1");
const at = (root, path) => Buffer.concat([Buffer.from(root), bytes(path)]);

function write(tree) {
  const root = fs.mkdtempSync(join(scratch, "etc-"));
  for (const path of Object.keys(tree).sort()) {
    const [type, mode, , data] = tree[path].split(" ");
    if (type === "folder") {
      fs.mkdirSync(at(root, path), { recursive: true });
    }
    if (type === "file") {
      fs.writeFileSync(at(root, path), bytes(data));
    }
    if (type === "fifo") {
      // An argument can only be UTF-8.
      execFileSync("mkfifo", [join(scratch, "fifo")]);
      fs.renameSync(join(scratch, "fifo"), at(root, path));
    }
    if (type === "link") {
      fs.symlinkSync(bytes(data), at(root, path));
    } else {
      fs.chmodSync(at(root, path), mode);
    }
  }
  return root;
}

/** Through find, so that a fault in our own walk cannot hide. */
function read(root) {
  const listing = execFileSync("find", [root, "-printf", "%P\\0%y\\0%m\\0%l\\0"], { encoding: "latin1" });
  const tree = {};
  for (const [, name, type, mode, target] of listing.matchAll(/(.*?)\0(.)\0(\d+)\0(.*?)\0/gs)) {
    const path = name && `/${name}`;
    tree[path] =
      type === "f"
        ? file(fs.readFileSync(at(root, path), "latin1"), mode)
        : { d: folder(mode), l: link(target), p: fifo(mode) }[type];
  }
  return tree;
}

/** Merges twice, since the second time must change nothing. */
async function mergedOnDisk(sides) {
  const [base, local, target] = sides.map(write);
  const run = () => mergeEtc(new Host(() => {}), { base, local, target });
  const conflicts = await run();
  const tree = read(target);
  await run();
  expect([base, local, target].map(read)).toEqual([sides[0], sides[1], tree]);
  return { tree, conflicts };
}
const merging = (...sides) => mergedOnDisk(sides.map(treeOf));

test("real folders merge likewise, with any names and types", async () => {
  await fc.assert(
    fc.asyncProperty(histories(["-a\\n\n*", "\xff\xe9"], [0]), async (sides) => {
      const { tree, conflicts } = expected(sides);
      expect(await mergedOnDisk(sides)).toEqual({
        tree,
        conflicts: conflicts.map((path) => `/etc${bytes(path)}`).sort(),
      });
    }),
    { seed: 1, numRuns: 30 },
  );
});

test("local changes and deletions survive, untouched files follow the image, and a conflict stays local", async () => {
  const [old, ours, theirs] = [file("old"), file("ours"), file("theirs")];
  expect(
    await merging(
      { "/edited": old, "/deleted": old, "/updated": old, "/dropped": old, "/both": old },
      { "/edited": ours, "/updated": old, "/dropped": old, "/both": ours, "/caf\xe9": fifo() },
      { "/edited": old, "/deleted": old, "/updated": theirs, "/both": theirs, "/new": theirs },
    ),
  ).toEqual({
    tree: treeOf({ "/edited": ours, "/updated": theirs, "/both": ours, "/caf\xe9": fifo(), "/new": theirs }),
    conflicts: ["/etc/both"],
  });
});

test("a folder that the image dropped keeps only what is local, and a change to the folder itself is a conflict", async () => {
  const base = { "/a/old": file("x"), "/b/old": file("x") };
  const changes = { "/a/mine": file("y"), "/b": folder("700") };
  expect(await merging(base, { ...base, ...changes }, {})).toEqual({
    tree: treeOf(changes),
    conflicts: ["/etc/b"],
  });
});

test("a link in the image is replaced by a local folder, not written through", async () => {
  const outside = write(treeOf({ "/conf": file("outside") }));
  const local = { "/d/conf": file("ours") };
  expect(await merging({}, local, { "/d": link(outside) })).toEqual({
    tree: treeOf(local),
    conflicts: ["/etc/d"],
  });
  expect(read(outside)).toEqual(treeOf({ "/conf": file("outside") }));
});

test("caches are the image's, and the machine's own files are no conflict", async () => {
  const side = (data) => ({ "/ld.so.cache": file(data), "/fstab": file(data), "/shadow-": file(data) });
  expect(await merging(side("old"), side("ours"), side("theirs"))).toEqual({
    tree: treeOf({ ...side("ours"), "/ld.so.cache": file("theirs") }),
    conflicts: [],
  });
});

test("tables merge by record, byte for byte", async () => {
  const side = (text) => ({ "/passwd": file(text) });
  expect(
    await merging(
      side("root:x:0:0::/:/sh\n"),
      side("root:x:0:0::/:/zsh\nrene:x:1000:0:Ren\xe9:/:/sh\n"),
      side("root:x:0:0::/:/bash\nsshd:x:9:0::/:/sh\n"),
    ),
  ).toEqual({
    tree: treeOf(side("root:x:0:0::/:/zsh\nrene:x:1000:0:Ren\xe9:/:/sh\nsshd:x:9:0::/:/sh\n")),
    conflicts: ["/etc/passwd: root"],
  });
});

test.each([
  ["a local one survives", "600", "640", "600", []],
  ["an untouched one follows the image", "640", "600", "600", []],
  ["a conflict keeps the local one", "400", "600", "400", ["/etc/shadow"]],
])("of a table's modes, %s", async (_, ours, theirs, mode, conflicts) => {
  const side = (...content) => ({ "/shadow": file(...content) });
  expect(await merging(side("", "640"), side("a:!\n", ours), side("b:!\n", theirs))).toEqual({
    tree: treeOf(side("a:!\nb:!\n", mode)),
    conflicts,
  });
});

test.runIf(process.getuid() === 0)("local owners survive as numbers, a table's too", async () => {
  const [base, local, target] = ["", "", "b:!\n"].map((text) =>
    write(treeOf({ "/shadow": file(text), "/key": file("x"), "/d": folder(), "/l": link("key") })),
  );
  const names = ["shadow", "key", "d", "l"];
  for (const name of names) {
    fs.lchownSync(join(local, name), 12, 34);
  }
  expect(await mergeEtc(new Host(() => {}), { base, local, target })).toEqual([]);
  for (const name of names) {
    expect(fs.lstatSync(join(target, name)), name).toMatchObject({ uid: 12, gid: 34 });
  }
});
