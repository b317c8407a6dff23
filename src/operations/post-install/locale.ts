import { asInstallerError, InstallerError } from "../../core/errors.ts";
import { closestName } from "../../core/suggest.ts";
import { LONG_TIMEOUT_SECONDS } from "../../system/exec/run.ts";
import type { Target } from "../../system/exec/target.ts";
import { definePostOperation } from "../operation.ts";
import { conventionsOf } from "./conventions.ts";

const SUPPORTED = "/usr/share/i18n/SUPPORTED";
const DEBIAN_FILE = "/etc/default/locale";
const SYSTEMD_FILE = "/etc/locale.conf";
/** The LC_ variables that are set besides LANG. */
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
    if (!system) {
      return;
    }
    // Other distributions can do without locale-gen, as long as they have glibc's `locale`.
    const needsLocaleGen = system.has("/etc/debian_version") || !system.hasCommand("locale");
    if (needsLocaleGen && !system.hasCommand("locale-gen")) {
      return refuseOrWarn(
        new InstallerError("content", "the image has no locale-gen", {
          hint: "add the package locales to it",
        }),
      );
    }

    const supported = await system.read(SUPPORTED);
    if (supported === undefined) {
      return;
    }
    try {
      supportedEntry(supported, code);
    } catch (error) {
      refuseOrWarn(asInstallerError(error));
    }
  },
  async apply({ code }, { target }) {
    const { files } = target;
    if (!files.hasCommand("locale-gen") && files.hasCommand("locale")) {
      await compileIfMissing(target, code);
    } else {
      await runLocaleGen(target, code);
    }

    const variables = ["LANG", ...CATEGORIES.map((category) => `LC_${category}`)];
    const text = variables.map((variable) => `${variable}=${code}\n`).join("");
    const { debian, systemd } = conventionsOf(files, DEBIAN_FILE, SYSTEMD_FILE);
    if (debian) {
      files.write(DEBIAN_FILE, text);
    }
    if (systemd) {
      files.write(SYSTEMD_FILE, text);
    }
  },
});

/** Returns the locale's line in the file SUPPORTED, such as `de_DE.UTF-8 UTF-8`. Throws if there is none. */
function supportedEntry(supported: string | undefined, code: string): string {
  if (supported === undefined) {
    throw new InstallerError("step", `the system has no ${SUPPORTED}`, {
      hint: "add the package locales to the image",
    });
  }

  const entries = new Map(supported.split("\n").map((line) => [line.split(" ")[0] ?? "", line.trim()]));
  // Locales that exist only in UTF-8, such as en_IN, are listed without the suffix.
  const withoutSuffix = entries.get(code.replace(".UTF-8", ""));
  const entry = entries.get(code) ?? (withoutSuffix?.endsWith(" UTF-8") ? withoutSuffix : undefined);
  if (entry) {
    return entry;
  }
  const closest = closestName(code, entries.keys());
  throw new InstallerError("recipe", `${code} is not in the system's ${SUPPORTED}`, {
    hint: closest && `did you mean "${closest}"?`,
  });
}

async function runLocaleGen(target: Target, code: string): Promise<void> {
  const entry = supportedEntry(target.files.read(SUPPORTED), code);
  target.files.editLines("/etc/locale.gen", (lines) => {
    if (lines.includes(entry)) {
      return lines;
    }
    const uncommented = (line: string): string => line.replace(/^\s*#/, "").trim().replace(/\s+/g, " ");
    const index = lines.findIndex((line) => uncommented(line) === entry);
    return index === -1 ? [...lines, entry] : lines.with(index, entry);
  });
  await target.run(["locale-gen"], { seconds: LONG_TIMEOUT_SECONDS });
}

/** For a system without locale-gen, whose locales usually come compiled in language packs. */
async function compileIfMissing(target: Target, code: string): Promise<void> {
  // `locale` lists en_US.UTF-8 as en_US.utf8.
  const normalize = (name: string): string => name.toLowerCase().replaceAll("-", "");
  const { stdout } = await target.run(["locale", "--all-locales"]);
  if (stdout.split("\n").map(normalize).includes(normalize(code))) {
    return;
  }

  // A locale is written NAME[.CHARSET][@MODIFIER].
  const [, name = "", charset = "UTF-8", modifier = ""] = /^([^.@]*)(?:\.([^@]*))?(@.*)?$/.exec(code) ?? [];
  if (!target.files.exists(`/usr/share/i18n/locales/${name}${modifier}`)) {
    throw new InstallerError("recipe", `the system has neither the locale ${code} nor its sources`, {
      hint: "add its language pack to the image",
    });
  }
  await target.run(["localedef", `--inputfile=${name}${modifier}`, `--charmap=${charset}`, code], {
    seconds: LONG_TIMEOUT_SECONDS,
  });
}
