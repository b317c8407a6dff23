// The released programs, and the ways to run one in place of today's.

import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, test } from "vitest";
import { PROJECT, quote } from "../machine.ts";

/** A built tree of the project: a release, or the checkout. */
class Version {
  constructor(folder, name) {
    this.folder = folder;
    this.name = name;
    this.script = this.path("dist/installer.js");
  }

  path(relative) {
    return join(this.folder, relative);
  }

  read(relative) {
    return readFileSync(this.path(relative), "utf8");
  }

  /** The shell words that start this version under one of its names, on a machine of `usePrograms`. */
  program(name = "installer") {
    return `${quote(process.execPath)} ${this.name}/${name}`;
  }

  /** Runs an action during which `machine` starts this version, so that the other tests' helpers serve. */
  async on(machine, action) {
    const { program } = machine;
    machine.program = this.program();
    try {
      return await action(this);
    } finally {
      machine.program = program;
    }
  }
}

export const TODAY = new Version(PROJECT, "today");

/** A `describe` for each release that utils/build-releases.sh lists. */
export function describeReleases(body) {
  const listing = execFileSync(join(PROJECT, "utils/build-releases.sh"), { encoding: "utf8" });
  for (const [, commit, folder] of listing.matchAll(/^(\w+) ?(.*)$/gm)) {
    const title = `the release ${commit.slice(0, 7)}`;
    if (folder) {
      describe(title, () => body(new Version(folder, "released")));
    } else {
      test.skip(`${title}, which the git history lacks`);
    }
  }
}

/**
 * Links both versions into the machine's folder under all their names. Returns a function that runs an
 * action with the release and then with today's program, and returns both results.
 */
export function usePrograms(machine, release) {
  beforeAll(async () => {
    for (const { name, script } of [release, TODAY]) {
      await machine.sh(
        `mkdir ${name}; for link in installer albius abroot; do ln -s ${quote(script)} ${name}/$link; done`,
      );
    }
  });
  return async (action) => ({
    released: await release.on(machine, action),
    today: await TODAY.on(machine, action),
  });
}

/** Starts a command as nobody and without a network. It can still read a checkout in a private home. */
export const UNPRIVILEGED =
  "unshare --net setpriv --reuid=65534 --regid=65534 --clear-groups --inh-caps=+dac_read_search --ambient-caps=+dac_read_search";
