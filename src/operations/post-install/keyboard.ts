import type { RootFiles } from "../../system/root-files.ts";
import { definePostOperation } from "../operation.ts";
import { assign, quote } from "./assignments.ts";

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
    "Sets the layout in `/etc/default/keyboard` and runs `setupcon --save-only`. Several steps add up: " +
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
    if (target.files.hasCommand("setupcon")) await target.run(["setupcon", "--save-only"]);
    else
      host.warn(
        "the system has no setupcon (package console-setup), so its text console keeps the default layout",
      );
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
  files.editLines("/etc/default/keyboard", (lines) => {
    const options =
      lines.findLast((line) => line.startsWith("XKBOPTIONS="))?.match(/[\w:+-]+:[\w+-]+/g) ??
      ([] as string[]);
    if (layouts.length > 1 && !options.some((option) => option.startsWith("grp:")))
      options.push("grp:alt_shift_toggle");
    const settings = {
      XKBMODEL: steps.find(({ model }) => model !== "")?.model ?? "pc105",
      XKBLAYOUT: layouts.map(({ layout }) => layout).join(","),
      XKBVARIANT: layouts.map(({ variant }) => variant).join(","),
      XKBOPTIONS: options.join(","),
      ...(lines.length === 0 && { BACKSPACE: "guess" }),
    };
    return Object.entries(settings).reduce(
      (edited, [key, value]) => assign(edited, key, quote(value)),
      lines,
    );
  });
}
