// The locales that /etc/locale.gen names are compiled into /usr, so each root needs them anew. That takes seconds, so
// another root's are copied where they were compiled from the same files.

import { createHash } from "node:crypto";
import { lstatSync, readdirSync, statSync } from "node:fs";
import { ignoring } from "../../core/errors.ts";
import type { Host } from "../../system/exec/host.ts";
import { LONG_TIMEOUT_SECONDS } from "../../system/exec/run.ts";
import type { Target } from "../../system/exec/target.ts";
import { copyIfDifferent } from "../../system/files/copies.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { PRISTINE_ETC } from "../state/paths.ts";

const LIST = "/etc/locale.gen";
const ARCHIVE = "/usr/lib/locale/locale-archive";
/** In a root: the digest of what its archive was compiled from. */
const INPUTS = "/usr/lib/abroot/locale-inputs";
const SOURCES = ["/usr/share/i18n", "/usr/local/share/i18n"];
const COMPILER = "/usr/bin/localedef";

/** Packages give their files the time of their release, so sizes and times tell two versions apart. */
function inputsOf(files: RootFiles): string {
  const paths = SOURCES.map((folder) => files.locate(folder)).flatMap((folder) => {
    const names =
      ignoring(["ENOENT"], () => readdirSync(folder, { recursive: true, encoding: "utf8" })) ?? [];
    return names.sort().map((name) => `${folder}/${name}`);
  });
  const hash = createHash("sha256").update(`1 ${files.read(LIST)}`);
  for (const path of [files.locate(COMPILER), ...paths]) {
    const stats = lstatSync(path, { throwIfNoEntry: false });
    hash.update(stats?.isFile() ? `${path.slice(files.root.length)} ${stats.size} ${stats.mtimeMs}\0` : "");
  }
  return hash.digest("hex");
}

/** For a root in which an install's step has just compiled the locales, so that they need not be compiled again. */
export function adoptLocales(files: RootFiles): void {
  const [list, archive] = [LIST, ARCHIVE].map((path) =>
    statSync(files.locate(path), { throwIfNoEntry: false }),
  );
  if (list && archive && archive.mtimeMs >= list.mtimeMs) {
    files.write(INPUTS, inputsOf(files));
  }
}

/** `root` has its merged /etc. `other` may be the same root. */
export async function provideLocales(host: Host, root: Target, other: RootFiles): Promise<void> {
  const { files } = root;
  if (files.read(LIST) === files.read(`${PRISTINE_ETC}/locale.gen`) || !files.hasCommand("locale-gen")) {
    return;
  }
  const inputs = inputsOf(files);
  if (other.read(INPUTS) === inputs && other.exists(ARCHIVE)) {
    files.makeDirectory("/usr/lib/locale");
    copyIfDifferent(other.locate(ARCHIVE), files.locate(ARCHIVE));
  } else {
    const { status, lastOutput } = await root.run(["locale-gen"], {
      accept: "all",
      seconds: LONG_TIMEOUT_SECONDS,
    });
    if (status !== 0) {
      return host.warn(`the locales in ${LIST} could not be compiled: ${lastOutput}`);
    }
  }
  files.write(INPUTS, inputs);
}
