import { expect } from "vitest";

const TOOLS = [
  "parted",
  "partx",
  "lvm",
  "cryptsetup",
  "mkfs.ext4",
  "mkfs.btrfs",
  "mkswap",
  "mount",
  "unsquashfs",
  "chroot",
  "swapon",
];
const STEP = /^(Setup|Mounting|Unpacking|Writing|Initramfs|Post-installation)/;

/**
 * Puts a wrapper before each disk tool. During the step whose line is $FAIL_AT, the first one that is
 * called does $FAULT, after the real tool has done its work. $PROGRAM is the installer's process, which starts some
 * tools through a shell.
 */
export function installWrappers(machine, ...moreTools) {
  return machine.sh(
    `mkdir -p wrappers; cat > wrappers/wrapper; chmod +x wrappers/wrapper
     for tool in ${[...TOOLS, ...moreTools].join(" ")}; do ln -sf wrapper "wrappers/$tool"; done`,
    `#!/bin/bash
     PATH=\${PATH#*:}
     while read -r line; do [[ $line =~ ${STEP.source}|^Syncing ]] && step=$line; done < "$LOG"
     [[ $step == "$FAIL_AT" ]] || exec "\${0##*/}" "$@"
     "\${0##*/}" "$@"
     PROGRAM=$PPID
     [[ $(< /proc/$PPID/comm) != sh ]] || read -r _ _ _ PROGRAM _ < /proc/$PPID/stat
     eval "$FAULT"`,
  );
}

/** The lines of a good run's steps. */
export async function stepsOf(machine, recipe) {
  const { stderr } = await machine.install(recipe);
  // Writing fstab calls no tool.
  return stderr.split("\n").filter((line) => STEP.test(line) && !line.startsWith("Writing"));
}

/** Options for `run` that make `fault`, a shell command, strike in a step. */
export function strike(step, fault) {
  const variables = `PATH=$PWD/wrappers:$PATH LOG=$PWD/log FAIL_AT='${step}' FAULT='${fault}'`;
  return { before: `logged() { "$@" 2> log; status=$?; cat log >&2; return $status; }; ${variables} logged` };
}

export async function expectCleanFailure(machine, recipe, step) {
  const status = step.startsWith("Unpacking") ? 4 : 1;
  const { stderr } = await machine.expectExit(
    status,
    recipe,
    strike(step, "echo injected fault >&2; exit 9"),
  );
  const [, index, operation] = /^(?:Setup|Post-installation) \[(\d+)\/\d+\]: (.*)/.exec(step) ?? [];
  const named = operation ? `step ${index} (${operation})` : step.replace(/ .*/, "").toLowerCase();
  expect(
    stderr.split("\n").find((line) => line.startsWith("installer: ") && !line.includes("warning")),
  ).toEqual(expect.stringContaining(named));
  expect(stderr).toMatch(/injected fault.*\nThe disks were changed, and the install is incomplete\.\n$/s);
}

/** Kills the run in a step, then checks that the same command succeeds and clears all away. */
export async function expectRerunAfterKill(machine, recipe, step) {
  const before = await machine.heldResources();
  const { status } = await machine.run(recipe, strike(step, "kill -KILL $PROGRAM"));
  expect(status, step).toBe(137);
  const result = await machine.run(recipe);
  expect(result.status, `after a kill in ${step}:\n${result.stderr}`).toBe(0);
  expect(
    (await machine.heldResources()).filter((line) => !before.includes(line)),
    step,
  ).toEqual([]);
  return result;
}
