import { asInstallerError, InstallerError } from "../../core/errors.ts";
import { nearest } from "../../core/suggest.ts";
import { LONG_TIMEOUT } from "../../system/exec/run.ts";
import type { Target } from "../../system/exec/target.ts";
import { definePostOperation } from "../operation.ts";
import { conventionsOf } from "./conventions.ts";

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
    "Enables a locale in `/etc/locale.gen`, generates it, and makes it the default in `/etc/default/locale` or " +
    "`/etc/locale.conf`, whichever the system uses. A system without `locale-gen` must have the locale, or its sources and `localedef`.",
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

  seconds: () => 2,
  async plan({ code }, { system, refuseOrWarn }) {
    if (
      system &&
      !system.hasCommand("locale-gen") &&
      (system.has("/etc/debian_version") || !system.hasCommand("locale"))
    ) {
      return refuseOrWarn(
        new InstallerError("content", "the image has no locale-gen", {
          hint: "add the package locales to it",
        }),
      );
    }
    const supported = await system?.read(SUPPORTED);
    try {
      if (supported !== undefined) {
        supportedEntry(supported, code);
      }
    } catch (error) {
      refuseOrWarn(asInstallerError(error));
    }
  },
  async apply({ code }, { target }) {
    const { files } = target;
    await (files.hasCommand("locale-gen") || !files.hasCommand("locale")
      ? generate(target, code)
      : provide(target, code));
    const text = ["LANG", ...CATEGORIES.map((category) => `LC_${category}`)]
      .map((variable) => `${variable}=${code}\n`)
      .join("");
    const { debian, systemd } = conventionsOf(files, "/etc/default/locale", "/etc/locale.conf");
    if (debian) {
      files.write("/etc/default/locale", text);
    }
    if (systemd) {
      files.write("/etc/locale.conf", text);
    }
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
  if (entry) {
    return entry;
  }
  const close = nearest(code, entries.keys());
  throw new InstallerError("recipe", `${code} is not in the system's ${SUPPORTED}`, {
    hint: close && `did you mean "${close}"?`,
  });
}

async function generate(target: Target, code: string): Promise<void> {
  const entry = supportedEntry(target.files.read(SUPPORTED), code);
  target.files.editLines("/etc/locale.gen", (lines) => {
    const index = lines.findIndex((line) => line.replace(/^\s*#/, "").trim().replace(/\s+/g, " ") === entry);
    if (lines.includes(entry)) {
      return lines;
    }
    return index === -1 ? [...lines, entry] : lines.with(index, entry);
  });
  await target.run(["locale-gen"], { seconds: LONG_TIMEOUT });
}

/** Where locales come ready-made. */
async function provide(target: Target, code: string): Promise<void> {
  const plain = (name: string): string => name.toLowerCase().replaceAll("-", "");
  if ((await target.run(["locale", "--all-locales"])).stdout.split("\n").map(plain).includes(plain(code))) {
    return;
  }
  const [, name = "", charset = "UTF-8", modifier = ""] = /^([^.@]*)(?:\.([^@]*))?(@.*)?$/.exec(code) ?? [];
  if (!target.files.exists(`/usr/share/i18n/locales/${name}${modifier}`)) {
    throw new InstallerError("recipe", `the system has neither the locale ${code} nor its sources`, {
      hint: "add its language pack to the image",
    });
  }
  await target.run(["localedef", `--inputfile=${name}${modifier}`, `--charmap=${charset}`, code], {
    seconds: LONG_TIMEOUT,
  });
}
