import fc from "fast-check";
import { expect } from "vitest";
import { InstallerError } from "../../src/core/errors.ts";

const SECONDS = Number(process.env.INSTALLER_FUZZ_SECONDS ?? 0);

/** A test's options, which allow for a long run. */
export const FUZZ_TEST = { timeout: (SECONDS + 60) * 1000 };

/** fast-check's options: `numRuns` cases, or as many as fit into $INSTALLER_FUZZ_SECONDS. */
export function fuzzRuns(numRuns) {
  const seed = Number(process.env.INSTALLER_TEST_SEED ?? 1);
  return SECONDS
    ? { seed, numRuns: Number.MAX_SAFE_INTEGER, interruptAfterTimeLimit: SECONDS * 1000 }
    : { seed, numRuns };
}

export async function expectOnlyOurErrors(action) {
  try {
    expect(await action()).toBeDefined();
  } catch (error) {
    expect(error, String(error?.stack)).toBeInstanceOf(InstallerError);
  }
}

/** A sample with a few stretches overwritten, removed or repeated. Most edits fall on bytes that are not zero. */
export function mutationsOf(sample) {
  const bytes = Buffer.from(sample);
  const used = [...bytes.keys()].filter((index) => bytes[index] !== 0);
  const position = fc.oneof(fc.nat(bytes.length), {
    weight: 3,
    arbitrary: fc.nat(used.length - 1).map((index) => used[index]),
  });
  const tokens = [
    "\n",
    " ",
    "/",
    "..",
    "-1",
    "9".repeat(20),
    '"',
    "null",
    "[]",
    "{}",
    "\0\0\0\0",
    "\xff\xff\xff\xff",
    "\x7f\xff",
  ];
  const filling = fc.oneof(
    fc.uint8Array({ maxLength: 4 }),
    fc.constantFrom(...tokens).map((text) => Buffer.from(text, "latin1")),
  );
  // Without a length, the edit keeps every offset.
  const edit = fc.tuple(position, filling, fc.option(fc.integer({ min: -40, max: 80 }), { freq: 2 }));
  const apply = (text, [at, inserted, removed]) =>
    Buffer.concat([
      text.subarray(0, at),
      inserted,
      text.subarray(Math.max(0, at + (removed ?? inserted.length))),
    ]);
  return fc.array(edit, { minLength: 1, maxLength: 4 }).map((edits) => edits.reduce(apply, bytes));
}
