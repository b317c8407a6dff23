import { mkdtempSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { readMenu, readTrialOutcome, writeMenu } from "../../src/bootloaders/systemd-boot/ab-menu.ts";
import { RootFiles } from "../../src/system/files/root-files.ts";

const ENTRIES = "/loader/entries";

function bootVolume(folder) {
  rmSync(folder, { recursive: true, force: true });
  const boot = new RootFiles(folder);
  for (const slot of ["a", "b"]) {
    boot.write(
      `/abroot/${slot}/entry.json`,
      JSON.stringify({ version: 1, lines: [`efi /abroot/${slot}/linux.efi`] }),
    );
  }
  return boot;
}

function snapshot(boot) {
  const paths = ["/abroot", ENTRIES].flatMap((folder) =>
    boot.list(folder).map((name) => `${folder}/${name}`),
  );
  const files = paths.filter((path) => statSync(boot.locate(path)).isFile());
  return new Map(files.map((path) => [path, readFileSync(boot.locate(path), "latin1")]));
}

/** The power fails during the nth sync. Each change since the one before is then whole, torn or absent. */
function hostWithCut(boot, { nth, fates }) {
  let synced = snapshot(boot);
  let count = 0;
  return {
    signal: new AbortController().signal,
    uninterrupted: (action) => action(),
    async run() {
      const written = snapshot(boot);
      if (++count !== nth) {
        synced = written;
        return;
      }
      const changed = [...new Set([...synced.keys(), ...written.keys()])].filter(
        (path) => synced.get(path) !== written.get(path),
      );
      for (const [index, path] of changed.entries()) {
        const [before, after] = [synced.get(path), written.get(path)];
        const torn = before === undefined ? "" : after?.slice(0, 40).concat(before.slice(40));
        const left = { whole: after, absent: before, torn }[fates[index % fates.length]];
        boot.remove(path);
        if (left !== undefined) {
          writeFileSync(boot.locate(path), left, "latin1");
        }
      }
      throw new Error("power cut");
    },
  };
}

/** In the order of the Boot Loader Specification: failed entries last, then by sort key and the highest version. */
function entriesAsLoaderSorts(boot) {
  const entries = boot.list(ENTRIES).map((name) => {
    const value = (key) => new RegExp(`^${key} (.*)`, "m").exec(boot.read(`${ENTRIES}/${name}`))?.[1];
    const slot = value("efi")?.split("/")[2];
    return { name, slot, isBad: /\+0/.test(name), key: value("sort-key"), version: Number(value("version")) };
  });
  return entries
    .filter(({ slot }) => slot)
    .sort((x, y) => x.isBad - y.isBad || x.key.localeCompare(y.key) || y.version - x.version);
}

const menuOf = (state) => ({ ...state, state: JSON.stringify(state), folders: { a: "a", b: "b" } });
const other = (slot) => (slot === "a" ? "b" : "a");
const CHANGES = {
  withdraw: (state) => ({ default: state.default, offered: [state.default] }),
  switch: (state, trial) => ({ default: other(state.default), offered: ["a", "b"], trial }),
  rollBack: (state) => ({ default: other(state.default), offered: ["a", "b"] }),
};

test("after a power cut at any sync, the loader starts the root that the state calls the default", async () => {
  const folder = join(mkdtempSync(join(tmpdir(), "installer-test-")), "boot");
  onTestFinished(() => rmSync(join(folder, ".."), { recursive: true }));
  const step = fc.record({
    change: fc.constantFrom(...Object.keys(CHANGES)),
    nth: fc.integer({ min: 1, max: 7 }),
    fates: fc.array(fc.constantFrom("whole", "torn", "absent"), { minLength: 1, maxLength: 4 }),
  });
  const property = fc.asyncProperty(fc.array(step, { minLength: 1, maxLength: 6 }), async (steps) => {
    const boot = bootVolume(folder);
    let state = { default: "a", offered: ["a", "b"] };
    await writeMenu(hostWithCut(boot, {}), boot, menuOf(state));
    for (const [index, cut] of steps.entries()) {
      const wanted = CHANGES[cut.change](state, `abc${index}`);
      const hasEnded = await writeMenu(hostWithCut(boot, cut), boot, menuOf(wanted)).then(
        () => true,
        (error) => expect(error.message).toBe("power cut") && false,
      );
      const found = JSON.parse(readMenu(boot).state);
      expect(hasEnded ? [wanted] : [state, wanted]).toContainEqual(found);
      const entries = entriesAsLoaderSorts(boot);
      expect(entries[0].slot).toBe(found.default);
      expect(entries[0].name.includes("+1")).toBe(found.trial !== undefined);
      if (hasEnded) {
        expect(entries.map(({ slot }) => slot).sort()).toEqual(found.offered);
      }
      state = found;
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 150 });
});

test("a trial has failed once the loader has counted its attempt, or has lost its entry in doing so", async () => {
  const folder = mkdtempSync(join(tmpdir(), "installer-test-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const boot = bootVolume(folder);
  const state = { default: "b", offered: ["a", "b"], trial: "c0ffee" };
  await writeMenu(hostWithCut(boot, {}), boot, menuOf(state));
  expect(readTrialOutcome(boot, "c0ffee")).toBeUndefined();

  const path = boot.locate(`${ENTRIES}/${entriesAsLoaderSorts(boot)[0].name}`);
  renameSync(path, path.replace("+1", "+0-1"));
  expect([readTrialOutcome(boot, "c0ffee"), entriesAsLoaderSorts(boot)[0].slot]).toEqual([
    "tried-c0ffee",
    "a",
  ]);
  rmSync(path.replace("+1", "+0-1"));
  expect([readTrialOutcome(boot, "c0ffee"), JSON.parse(readMenu(boot).state)]).toEqual([
    "tried-c0ffee",
    state,
  ]);
});
