import { defineConfig } from "vitest/config";
import { BaseSequencer } from "vitest/node";

const MINUTE = 60_000;
/** Each layer, slowest first, with the minutes that one of its tests may take. */
const LAYERS = { boot: 30, guest: 15, loop: 5, unit: 1 };

/** Starts the slow files first, so that no worker is left to end the run alone. */
class SlowestFirst extends BaseSequencer {
  async sort(files) {
    const rank = (file) => Object.keys(LAYERS).indexOf(file.project.name);
    return (await super.sort(files)).toSorted((a, b) => rank(a) - rank(b));
  }
}

export default defineConfig({
  test: {
    maxWorkers: 2,
    sequence: { sequencer: SlowestFirst },
    projects: Object.entries(LAYERS).map(([name, minutes]) => ({
      test: {
        name,
        include: [`test/${name}/**/*.test.ts`],
        testTimeout: minutes * MINUTE,
        hookTimeout: minutes * MINUTE,
      },
    })),
  },
});
