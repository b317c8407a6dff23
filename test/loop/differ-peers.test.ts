import { execFileSync } from "node:child_process";
import { chmodSync, cpSync, readdirSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import { folderWith, installer } from "../support/cli.ts";
import { diffOf, imageOf, NO_CHANGES, statusFile, statusText } from "../support/differ.ts";
import { PROJECT } from "../support/machine.ts";

/** Differ gets each of these wrong. All are upgrades. */
const KNOWN = [
  ["1.2-1", "1.2.1-1"],
  ["2.0-1", "1:1.0-1"],
  ["1.0-1", "1.0-1+b1"],
  ["1.0~rc1", "1.0"],
  ["1.0-1~bpo12+1", "1.0-1"],
  ["2.36-9+deb12u9", "2.36-9+deb12u10"],
  ["1.0-9ubuntu1", "1.0-10ubuntu1"],
  ["1.2.3.9-1", "1.2.3.10-1"],
  ["3.3a-3", "3.4-1"],
  ["1.0~1", "1.0-1"],
  ["20230311ubuntu1", "20240203"],
];

/** For each pair of versions: <, = or >. */
async function ourOrder(pairs) {
  const folder = folderWith();
  const side = (index) => [statusFile(Object.fromEntries(pairs.map((pair, n) => [`p${n}`, pair[index]])))];
  const diff = diffOf(await imageOf(folder, "old", side(0)), await imageOf(folder, "new", side(1)));
  expect(diff).toMatchObject({ added: [], removed: [] });
  const has = (kind, n) => diff[kind].some(({ name }) => name === `p${n}`);
  return pairs.map(([a, b], n) => `${a} ${has("upgraded", n) ? "<" : has("downgraded", n) ? ">" : "="} ${b}`);
}

function dpkgOrder(pairs) {
  const script = `
    holds() { dpkg --compare-versions "$@"; status=$?; [ $status -lt 2 ] || exit 1; return $status; }
    while read -r a b; do
      if holds "$a" lt "$b"; then echo "$a < $b"; elif holds "$a" eq "$b"; then echo "$a = $b"; else echo "$a > $b"; fi
    done`;
  const input = pairs.map((pair) => `${pair.join(" ")}\n`).join("");
  return execFileSync("sh", ["-c", script], { input, encoding: "utf8" }).trim().split("\n");
}

describe.runIf(canRun("loop"))("package diffs beside other tools", () => {
  test("the versions that Differ gets wrong are ordered as by dpkg, in both directions", async () => {
    const pairs = [...KNOWN, ["0:1.0", "1.0"], ...KNOWN.map((pair) => pair.toReversed())];
    const order = await ourOrder(pairs);
    expect(order).toEqual(dpkgOrder(pairs));
    expect(order.map((line) => line.split(" ")[1]).join("")).toBe(`${"<".repeat(11)}=${">".repeat(11)}`);
  });

  test("so are random versions", async () => {
    const pieces = "0 00 1 01 2 9 10 18446744073709551616 18446744073709551617 . . + ~ ~ a b Z rc".split(" ");
    const run = fc.array(fc.constantFrom(...pieces), { maxLength: 3 }).map((parts) => parts.join(""));
    const epoch = fc.constantFrom("", "", "", "", "", "", "0:", "1:", "01:", "10:", "1:1:");
    const revision = fc.oneof(
      fc.constant(""),
      fc.tuple(fc.constantFrom("-0", "-1", "-~", "-a", "-1-1"), run).map((parts) => parts.join("")),
    );
    // Each pair shares some parts, so that the later ones get to decide.
    const twice = (part) => fc.tuple(part, part, fc.boolean()).map(([a, b, isSame]) => [a, isSame ? a : b]);
    const pair = fc
      .tuple(twice(epoch), twice(fc.constantFrom("1", "01")), twice(run), twice(run), twice(revision))
      .map((parts) => [0, 1].map((side) => parts.map((part) => part[side]).join("")));
    const pairs = fc.sample(pair, { seed: 9, numRuns: 600 });
    const expected = dpkgOrder(pairs);
    for (const sign of [" < ", " = ", " > "]) {
      expect(expected.filter((line) => line.includes(sign)).length).toBeGreaterThan(30);
    }
    expect(await ourOrder(pairs)).toEqual(expected);
  });

  test("squashfs files and OCI images are compared without root, and without writing", async () => {
    const folder = folderWith({
      old: statusText({ a: "1", gone: "1" }),
      new: statusText({ a: "2" }),
      junk: "junk",
    });
    const script = `
      squash() { mksquashfs $1 $1.squashfs -quiet -no-progress -processors 1; }
      install -D -m 600 old plain/var/lib/dpkg/status; squash plain
      install -D new linked/usr/db/status; mkdir -p linked/var/lib; ln -s /usr/db linked/var/lib/dpkg; squash linked
      install -D new distroless/var/lib/dpkg/status.d/a; squash distroless
      mkdir bare; squash bare; mv junk junk.squashfs`;
    execFileSync("sh", ["-ec", script], { cwd: folder });
    const image = await imageOf(folder, "image", [statusFile({ a: "2" })]);
    // The project's folder may be closed to other users.
    for (const name of ["dist", "package.json"]) {
      cpSync(join(PROJECT, name), join(folder, name), { recursive: true });
    }
    chmodSync(folder, 0o755);
    const before = readdirSync(folder);
    const asNobody = (...sources) =>
      JSON.parse(
        execFileSync(process.execPath, ["dist/installer.js", "diff", ...sources, "--json"], {
          cwd: folder,
          uid: 65534,
          gid: 65534,
          env: { PATH: process.env.PATH, TMPDIR: folder, HOME: folder },
        }),
      );
    expect(asNobody("plain.squashfs", "linked.squashfs")).toEqual({
      version: 1,
      ...NO_CHANGES,
      removed: [{ name: "gone", previous_version: "1" }],
      upgraded: [{ name: "a", previous_version: "1", new_version: "2" }],
    });
    expect(asNobody("distroless.squashfs", image)).toEqual({ version: 1, ...NO_CHANGES });
    expect(readdirSync(folder)).toEqual(before);
    for (const [name, reason] of [
      ["bare", "it has no /var/lib/dpkg/status"],
      ["junk", "squashfs"],
    ]) {
      const { status, stderr } = installer(["diff", `${name}.squashfs`, image], { cwd: folder });
      expect(stderr).toMatch(new RegExp(`${name}.squashfs: .*${reason}`));
      expect(status).not.toBe(0);
    }
  });
});
