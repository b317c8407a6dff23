import type { RootFiles } from "../../system/files/root-files.ts";
import { definePostOperation } from "../operation.ts";
import { assign, quote } from "./assignments.ts";
import { conventionsOf } from "./conventions.ts";

const DEBIAN_FILE = "/etc/default/keyboard";
const SYSTEMD_FILE = "/etc/vconsole.conf";

interface XkbLayout {
  readonly layout: string;
  readonly variant: string;
}

/** A step's parameters. Its `layout` and `variant` may each list several, with commas. */
interface KeyboardStep extends XkbLayout {
  readonly model: string;
}

/** XKB layouts whose default variant has no Latin letters. */
const NON_LATIN = new Set(
  "af am ara bd bg bt by eg et ge gn gr il in iq ir kg kh kz la lk ma mk mm mn mv my np pk rs ru sy th tj tz ua uz".split(
    " ",
  ),
);
/** The variants of those layouts that do have Latin letters. */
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
    } else if (!conventionsOf(target.files, DEBIAN_FILE, SYSTEMD_FILE).systemd) {
      host.warn(
        "the system has no setupcon (package console-setup), so its text console keeps the default layout",
      );
    }
  },
});

function writeLayouts(files: RootFiles, steps: readonly KeyboardStep[]): void {
  const layouts = layoutsOf(steps);
  const model = steps.find((step) => step.model !== "")?.model ?? "pc105";
  const edit = (lines: string[], extraSettings: Record<string, string>): string[] => {
    const settings = {
      XKBMODEL: model,
      XKBLAYOUT: layouts.map(({ layout }) => layout).join(","),
      XKBVARIANT: layouts.map(({ variant }) => variant).join(","),
      XKBOPTIONS: xkbOptions(lines, layouts).join(","),
      ...extraSettings,
    };
    return Object.entries(settings).reduce(
      (edited, [key, value]) => assign(edited, key, quote(value)),
      lines,
    );
  };

  const { debian, systemd } = conventionsOf(files, DEBIAN_FILE, SYSTEMD_FILE);
  if (debian) {
    files.editLines(DEBIAN_FILE, (lines) => edit(lines, lines.length === 0 ? { BACKSPACE: "guess" } : {}));
  }
  const [defaultLayout] = layouts;
  if (systemd && defaultLayout) {
    const keymap = consoleKeymapOf(files, defaultLayout);
    files.editLines(SYSTEMD_FILE, (lines) => edit(lines, { KEYMAP: keymap }));
  }
}

/** The layouts of all steps, each once. If none has Latin letters, `us` goes in front, so that the user can log in. */
function layoutsOf(steps: readonly KeyboardStep[]): XkbLayout[] {
  const distinct = new Map<string, XkbLayout>();
  for (const step of steps) {
    const variants = step.variant.split(",");
    for (const [index, layout] of step.layout.split(",").entries()) {
      const variant = variants[index] ?? "";
      distinct.set(`${layout}(${variant})`, { layout, variant });
    }
  }

  const layouts = [...distinct.values()];
  const hasLatin = layouts.some(
    ({ layout, variant }) => !NON_LATIN.has(layout) || LATIN_VARIANT.test(variant),
  );
  return hasLatin ? layouts : [{ layout: "us", variant: "" }, ...layouts];
}

/** The options that the file has, with a key to switch between the layouts if that is needed and missing. */
function xkbOptions(lines: readonly string[], layouts: readonly XkbLayout[]): string[] {
  const assignment = lines.findLast((line) => line.startsWith("XKBOPTIONS="));
  const options: string[] = assignment?.match(/[\w:+-]+:[\w+-]+/g) ?? [];
  const hasSwitchKey = options.some((option) => option.startsWith("grp:"));
  return layouts.length > 1 && !hasSwitchKey ? [...options, "grp:alt_shift_toggle"] : options;
}

/** The console's keymap for a layout: one converted from XKB, as Fedora has them, or the one in systemd's table. */
function consoleKeymapOf(files: RootFiles, { layout, variant }: XkbLayout): string {
  const converted = variant ? `${layout}-${variant}` : layout;
  if (files.exists(`/usr/lib/kbd/keymaps/xkb/${converted}.map.gz`)) {
    return converted;
  }

  const table = files.read("/usr/share/systemd/kbd-model-map") ?? "";
  const rows = table.split("\n").map((line) => {
    const [keymap, xkbLayout, _xkbModel, xkbVariant] = line.split(/\s+/);
    return { keymap, xkbLayout, xkbVariant };
  });
  const candidates = rows.filter(({ xkbLayout }) => xkbLayout === layout);
  // The table has "-" for no variant.
  const best = candidates.find(({ xkbVariant }) => xkbVariant === (variant || "-")) ?? candidates[0];
  return best?.keymap ?? layout;
}
