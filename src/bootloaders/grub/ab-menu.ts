import { linkSync, renameSync } from "node:fs";
import { grubWord } from "../../ab/state/kargs.ts";
import { type BootState, otherSlot, type Slot } from "../../ab/state/state.ts";
import { InstallerError, ignoring } from "../../core/errors.ts";
import { isObject, objectIn } from "../../core/json.ts";
import { checkVersion } from "../../core/version.ts";
import type { Host } from "../../system/exec/host.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { flushJournal } from "../../system/files/trees.ts";

// Paths here are inside the boot volume.

const MENU = "/grub/grub.cfg";
/** A GRUB environment block, which GRUB and the init script rewrite in place. */
const NOTES = "/grub/abroot.env";
const STATE_LINE = "# state: ";
const STATE_VERSION = 1;
const SLOTS = ["a", "b"] as const;

export function isAbMenu(boot: RootFiles): boolean {
  return /abroot-[ab]/.test(boot.read(MENU) ?? "");
}

/** The state in a menu of ours. Of ABRoot's own menu, only which root is the default. */
export function readMenu(boot: RootFiles): BootState | Slot {
  const lines = boot.read(MENU)?.split("\n") ?? [];
  const stored = lines.find((line) => line.startsWith(STATE_LINE))?.slice(STATE_LINE.length);
  const fault = (why: string): InstallerError =>
    new InstallerError("content", `the boot menu ${MENU} ${why}`);
  if (stored === undefined) {
    const slot = SLOTS.find((name) =>
      lines.some((line) => line.includes(`abroot-${name}`) && line.includes("Current State")),
    );
    if (slot) {
      return slot;
    }
    throw fault('names no root as the "Current State"');
  }
  const { version, ...state } = objectIn(stored);
  if (version !== undefined) {
    checkVersion("the A/B state", version, STATE_VERSION);
  }
  const { volumes, roots, rejected } = state;
  const namesAll =
    isObject(volumes) && [...SLOTS, "var", "boot", "init"].every((name) => isObject(volumes[name]));
  if (!namesAll || !isObject(roots) || !isObject(roots[String(state.default)]) || !Array.isArray(rejected)) {
    throw fault("has a damaged state line");
  }
  return state as unknown as BootState;
}

/** `tried-ID` or `good-ID`, for the last trial that was begun. */
export function readOutcome(boot: RootFiles): string | undefined {
  return /^abroot_boot=(.*)$/m.exec(boot.read(NOTES) ?? "")?.[1];
}

/** The one atomic switch. All that the new menu names must be on disk already. */
export async function writeMenu(host: Host, boot: RootFiles, state: BootState): Promise<void> {
  if (boot.read(NOTES)?.length !== 1024) {
    boot.write(NOTES, "# GRUB Environment Block\n".padEnd(1024, "#"));
  }
  // ABRoot would swap this one in unread.
  boot.remove(`${MENU}.future`);
  boot.remove(`${MENU}.previous`);
  boot.write(`${MENU}.new`, menuText(state), 0o644);
  // With a second name the old menu's blocks stay, so GRUB finds a whole menu however little of the rename it sees.
  ignoring(["ENOENT", "EPERM"], () => linkSync(boot.locate(MENU), boot.locate(`${MENU}.previous`)));
  await flushJournal(host, boot.root);
  host.signal.throwIfAborted();
  renameSync(boot.locate(`${MENU}.new`), boot.locate(MENU));
  await host.uninterrupted(() => flushJournal(host, boot.root));
}

function menuText(state: BootState): string {
  const offered = SLOTS.filter((slot) => state.roots[slot]);
  const previous = otherSlot(state.default);
  const trial = offered.length === 2 ? state.trial : undefined;
  return `${[
    "# Each upgrade and rollback writes this file anew. Put your own entries in custom.cfg beside it.",
    STATE_LINE + JSON.stringify({ version: STATE_VERSION, ...state }),
    `set default=${offered.indexOf(state.default)}`,
    "set timeout=5",
    "insmod all_video",
    ...(trial
      ? [
          `load_env --file "$prefix/abroot.env" abroot_boot`,
          `if [ "$abroot_boot" = tried-${trial} ]; then set default=${offered.indexOf(previous)}; fi`,
        ]
      : []),
    ...offered.flatMap((slot) => entry(state, slot, slot === state.default ? trial : undefined)),
    'if [ -f "$prefix/custom.cfg" ]; then source "$prefix/custom.cfg"; fi',
  ].join("\n")}\n`;
}

function entry({ default: current, volumes }: BootState, slot: Slot, trial: string | undefined): string[] {
  const { init, boot } = volumes;
  const load = (name: Slot): string => `configfile ${grubWord(`/${volumes[name].label}/abroot.cfg`)}`;
  const body = [
    ...(init.uuid === boot.uuid
      ? []
      : ["insmod lvm", `search --no-floppy --fs-uuid --set=root ${grubWord(init.uuid ?? "")}`]),
    ...(trial
      ? [
          `if [ "$abroot_boot" != good-${trial} ]; then`,
          `  set abroot_boot=tried-${trial}`,
          // Without the note, restarting would bring the same root back for ever.
          `  if save_env --file "$prefix/abroot.env" abroot_boot; then set abroot_trial=${trial}; fi`,
          "fi",
          "export abroot_trial",
          load(slot),
          "# That returns only if the kernel could not be loaded.",
          "unset abroot_trial",
          load(otherSlot(slot)),
        ]
      : [load(slot)]),
  ];
  const title = `${slot === current ? "Current" : "Previous"} State (${slot.toUpperCase()})`;
  return [
    `menuentry "${title}" --class abroot-${slot} --hotkey=${slot} {`,
    ...body.map((line) => `  ${line}`),
    "}",
  ];
}
