import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { beginTrial, followTrial } from "../../src/ab/loader/trial.ts";
import { RootFiles } from "../../src/system/files/root-files.ts";

/** A system whose firmware always lists the same. `changes` are the commands that would have changed it. */
function withFirmware(listing) {
  const folder = mkdtempSync(join(tmpdir(), "loader-trial-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const changes = [];
  const run = async ([tool, , ...options]) => {
    changes.push(...(tool === "efibootmgr" ? options : []));
    return { status: 0, stdout: listing };
  };
  const context = {
    system: { files: new RootFiles(folder), state: {} },
    site: { host: { run }, bootUuid: "12345678", bootDevice: { disk: { name: "disk" } } },
    esps: [],
    updates: { findEfi: () => [], removeStaged: async () => {} },
  };
  return { context, changes };
}

test("a loader that waits for its trial is not adopted because the last one had its entry's number", async () => {
  const { context, changes } = withFirmware(
    "BootNext: 0005\nBootCurrent: 0005\nBootOrder: 0001\nBoot0005* A/B loader trial 12345678\n",
  );
  expect(await followTrial(context, { id: "00000000", versions: { GRUB: "3" } })).toBe(
    "The next boot tries GRUB 3.",
  );
  expect(changes).toEqual([]);
});

test("a trial leaves another program's BootNext alone", async () => {
  const { context, changes } = withFirmware("BootNext: 0002\nBoot0002* Firmware updater\n");
  const loader = { esp: { device: { disk: { name: "disk" } } } };
  await expect(beginTrial(context, [loader])).rejects.toThrow("already taken");
  expect(changes).toEqual([]);
});
