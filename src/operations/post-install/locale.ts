import { asInstallerError, InstallerError } from "../../core/errors.ts";
import { nearest } from "../../core/suggest.ts";
import { LONG } from "../../system/run.ts";
import { definePostOperation } from "../operation.ts";

const SUPPORTED = "/usr/share/i18n/SUPPORTED";
const CATEGORIES = [
  "NUMERIC",
  "TIME",
  "MONETARY",
  "PAPER",
  "NAME",
  "ADDRESS",
  "TELEPHONE",
  "MEASUREMENT",
  "IDENTIFICATION",
];

export const locale = definePostOperation({
  name: "locale",
  description:
    "Enables a locale in `/etc/locale.gen`, generates it, and makes it the default in `/etc/default/locale`.",
  parameters: {
    type: "object",
    properties: {
      code: {
        type: "string",
        title: 'a locale, such as "en_US.UTF-8"',
        pattern: "^[A-Za-z][A-Za-z0-9_.@-]*$",
        description: `A locale in the system's \`${SUPPORTED}\`.`,
      },
    },
    required: ["code"],
    additionalProperties: false,
  },
  changes: "sets the locale",
  targetTools: () => ["locale-gen"],
  seconds: () => 2,
  async plan({ code }, { system, doubt }) {
    const supported = await system?.read(SUPPORTED);
    try {
      if (supported !== undefined) supportedEntry(supported, code);
    } catch (error) {
      doubt(asInstallerError(error));
    }
  },
  async apply({ code }, { target }) {
    const entry = supportedEntry(target.files.read(SUPPORTED), code);
    target.files.editLines("/etc/locale.gen", (lines) => {
      const index = lines.findIndex(
        (line) => line.replace(/^\s*#/, "").trim().replace(/\s+/g, " ") === entry,
      );
      if (lines.includes(entry)) return lines;
      return index === -1 ? [...lines, entry] : lines.with(index, entry);
    });
    await target.run(["locale-gen"], { seconds: LONG });
    const variables = ["LANG", ...CATEGORIES.map((category) => `LC_${category}`)];
    target.files.write("/etc/default/locale", variables.map((variable) => `${variable}=${code}\n`).join(""));
  },
});

/** The locale's line, which also names its character set. */
function supportedEntry(supported: string | undefined, code: string): string {
  if (supported === undefined) {
    throw new InstallerError("step", `the system has no ${SUPPORTED}`, {
      hint: "add the package locales to the image",
    });
  }
  const entries = new Map(supported.split("\n").map((line) => [line.split(" ")[0] ?? "", line.trim()]));
  // Locales that exist only in UTF-8, such as en_IN, are listed without the suffix.
  const bare = entries.get(code.replace(".UTF-8", ""));
  const entry = entries.get(code) ?? (bare?.endsWith(" UTF-8") ? bare : undefined);
  if (entry) return entry;
  const close = nearest(code, entries.keys());
  throw new InstallerError("recipe", `${code} is not in the system's ${SUPPORTED}`, {
    hint: close && `did you mean "${close}"?`,
  });
}
