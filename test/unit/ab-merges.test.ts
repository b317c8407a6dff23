import fc from "fast-check";
import { expect, test } from "vitest";
import { placeInRollout } from "../../src/ab/auto/rollout.ts";
import { mergeKargs } from "../../src/ab/etc/kargs-merge.ts";
import { mergeTables } from "../../src/ab/etc/tables.ts";
import { mayHaveLostQuotes, withKargsRemoved } from "../../src/ab/state/kargs.ts";

const SEEDED = { seed: 1, numRuns: 500 };
const words = (text) => text.split(" ").filter(Boolean);

test.for([
  ["a new one goes before the local ones", "quiet", "quiet mine", "quiet new", "quiet new mine"],
  ["a dropped one goes", "quiet old", "quiet old mine", "quiet", "quiet mine"],
  ["a value changes in its place", "a=1 b", "x a=1 b", "a=2 b", "x a=2 b"],
  ["a local value stays", "a=1", "a=9", "a=2", "a=9"],
  ["what was removed here stays away", "quiet a=1", "", "quiet a=2", ""],
  ["what both added is there once", "", "iommu=pt", "iommu=pt", "iommu=pt"],
  ["the local console still comes last", "", "console=ttyS0", "console=tty0", "console=tty0 console=ttyS0"],
  ["repeats count", "z=1G n=8", "z=1G n=8 mine", "z=1G n=8 z=2M n=8", "z=1G n=8 z=2M n=8 mine"],
  ["init's arguments stay init's", "quiet", "quiet -- single", "quiet new", "quiet new -- single"],
])("in the merge of kernel arguments, %s", ([, base, local, incoming, merged]) => {
  expect(mergeKargs(words(base), words(local), words(incoming))).toEqual(words(merged));
});

const kargs = fc.array(fc.constantFrom("a", "b", "c=1", "c=2", "d=1", "d=2"), { maxLength: 6 });

test("where only one side changed the kernel arguments, the merge is that side's list", () => {
  fc.assert(
    fc.property(kargs, kargs, (base, changed) => {
      expect(mergeKargs(base, changed, base)).toEqual(changed);
      expect(mergeKargs(base, base, changed)).toEqual(changed);
    }),
    SEEDED,
  );
});

test("no range that an image brings overlaps a local one, and the local ones stay", () => {
  const table = (prefix) =>
    fc
      .uniqueArray(fc.nat(6), { maxLength: 4 })
      .map((places) =>
        places.map((place, index) => `${prefix}${index}:${100000 + place * 65536}:65536\n`).join(""),
      );
  fc.assert(
    fc.property(table("mine"), table("theirs"), (local, incoming) => {
      const { subuid } = mergeTables({ subuid: "" }, { subuid: local }, { subuid: incoming }, []);
      const starts = words(subuid.replaceAll("\n", " ")).map((line) => line.split(":")[1]);
      expect(subuid.startsWith(local)).toBe(true);
      expect(new Set(starts).size).toBe((local + incoming).split("\n").length - 1);
      // The next upgrade to the same image moves nothing again.
      expect(mergeTables({ subuid: incoming }, { subuid }, { subuid: incoming }, []).subuid).toBe(subuid);
    }),
    SEEDED,
  );
});

test("a roll-out spreads machines evenly, and in another order for each image", () => {
  const ids = Array.from({ length: 4000 }, (_, index) => index.toString(16).padStart(32, "0"));
  const firstQuarter = (digest) => ids.filter((id) => placeInRollout(id, digest) < 0.25);
  const [one, two] = [firstQuarter("sha256:1"), firstQuarter("sha256:2")];
  expect(one.length / ids.length).toBeCloseTo(0.25, 1);
  expect(one.filter((id) => two.includes(id)).length / one.length).toBeCloseTo(0.25, 1);
});

test("a kernel argument with spaces is removed with or without its quotes", () => {
  const present = ['osi="Windows 2020"', "2020", "x=1", "x=2"];
  for (const word of ['osi="Windows 2020"', "osi=Windows 2020", "osi"]) {
    expect(withKargsRemoved(present, [word])).toEqual({ kept: present.slice(1), absent: [] });
  }
  expect(withKargsRemoved(present, ["x=1 2020 y"])).toEqual({ kept: [present[0], "x=2"], absent: ["y"] });
  const given = ["osi=Windows 2020", 'osi="Windows 2020"', "x=1 y=2", "quiet splash", "x=1"];
  expect(given.filter(mayHaveLostQuotes)).toEqual(["osi=Windows 2020"]);
});
