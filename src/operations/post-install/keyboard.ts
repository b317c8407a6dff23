import type { RootFiles } from "../../system/files/root-files.ts";
import { definePostOperation } from "../operation.ts";
import { assign, quote } from "./assignments.ts";
import { conventionsOf } from "./conventions.ts";

const DEBIAN_FILE = "/etc/default/keyboard";
const VCONSOLE = "/etc/vconsole.conf";

interface Keyboard {
  readonly layout: string;
  readonly model: string;
  readonly variant: string;
}

/** XKB layouts whose default variant has no Latin letters. */
const NON_LATIN = new Set(
  "af am ara bd bg bt by eg et ge gn gr il in iq ir kg kh kz la lk ma mk mm mn mv my np pk rs ru sy th tj tz ua uz".split(
    " ",
  ),
);
const LATIN_VARIANT = /latin|^(eng|us|french|ku)(_|$)/;

const xkbName = {
  type: "string",
  title: "an XKB name, or nothing",
  pattern: "^[A-Za-z0-9_,./+-]*$",
} as const;

export const keyboard = definePostOperation({
  name: "keyboard",
  description:
    "Sets the layout in `/etc/default/keyboard` and runs `setupcon --save-only`, or sets it in " +
    "`/etc/vconsole.conf` where the system uses that. Several steps add up: " +
    "the first is the default, and Alt+Shift switches. If none has Latin letters, `us` goes in front, " +
    "so that the user can log in. The passphrase prompt at boot uses the same layouts.",
  parameters: {
    type: "object",
    properties: {
      layout: { ...xkbName, title: 'an XKB layout, such as "de"', minLength: 1, description: "The layout." },
      model: { ...xkbName, description: "The model, such as `pc105`." },
      variant: { ...xkbName, description: "The variant, such as `nodeadkeys`." },
    },
    required: ["layout", "model", "variant"],
    additionalProperties: false,
  },
  changes: "sets the keyboard layout",
  beforeInitramfs(params, { target, earlier }) {
    writeLayouts(target.files, [...earlier, params]);
  },
  seconds: () => 1,
  async apply(params, { host, target, earlier }) {
    writeLayouts(target.files, [...earlier, params]);
    if (target.files.hasCommand("setupcon")) {
      await target.run(["setupcon", "--save-only"]);
    } else if (!conventionsOf(target.files, DEBIAN_FILE, VCONSOLE).systemd) {
      host.warn(
        "the system has no setupcon (package console-setup), so its text console keeps the default layout",
      );
    }
  },
});

function writeLayouts(files: RootFiles, steps: readonly Keyboard[]): void {
  const given = steps.flatMap((step) =>
    step.layout
      .split(",")
      .map((layout, index) => ({ layout, variant: step.variant.split(",")[index] ?? "" })),
  );
  const layouts = [...new Map(given.map((entry) => [`${entry.layout}(${entry.variant})`, entry])).values()];
  if (layouts.every(({ layout, variant }) => NON_LATIN.has(layout) && !LATIN_VARIANT.test(variant))) {
    layouts.unshift({ layout: "us", variant: "" });
  }
  const withLayouts = (lines: string[], more: Record<string, string>): string[] => {
    const options =
      lines.findLast((line) => line.startsWith("XKBOPTIONS="))?.match(/[\w:+-]+:[\w+-]+/g) ??
      ([] as string[]);
    if (layouts.length > 1 && !options.some((option) => option.startsWith("grp:"))) {
      options.push("grp:alt_shift_toggle");
    }
    const settings = {
      XKBMODEL: steps.find(({ model }) => model !== "")?.model ?? "pc105",
      XKBLAYOUT: layouts.map(({ layout }) => layout).join(","),
      XKBVARIANT: layouts.map(({ variant }) => variant).join(","),
      XKBOPTIONS: options.join(","),
      ...more,
    };
    return Object.entries(settings).reduce(
      (edited, [key, value]) => assign(edited, key, quote(value)),
      lines,
    );
  };
  const { debian, systemd } = conventionsOf(files, DEBIAN_FILE, VCONSOLE);
  if (debian) {
    files.editLines(DEBIAN_FILE, (lines) =>
      withLayouts(lines, lines.length === 0 ? { BACKSPACE: "guess" } : {}),
    );
  }
  if (systemd && layouts[0]) {
    const KEYMAP = keymapOf(files, layouts[0]);
    files.editLines(VCONSOLE, (lines) => withLayouts(lines, { KEYMAP }));
  }
}

/** The console's name for a layout: one made from XKB's, as on Fedora, or the one in systemd's table. */
function keymapOf(files: RootFiles, { layout, variant }: Pick<Keyboard, "layout" | "variant">): string {
  const converted = variant ? `${layout}-${variant}` : layout;
  if (files.exists(`/usr/lib/kbd/keymaps/xkb/${converted}.map.gz`)) {
    return converted;
  }
  const rows = (files.read("/usr/share/systemd/kbd-model-map") ?? "")
    .split("\n")
    .map((line) => line.split(/\s+/))
    .filter((row) => row[1] === layout);
  return (rows.find((row) => row[3] === (variant || "-")) ?? rows[0])?.[0] ?? layout;
}
