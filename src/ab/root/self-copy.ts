import { chmodSync, copyFileSync, cpSync, existsSync, readFileSync, rmSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { InstallerError } from "../../core/errors.ts";
import type { Host } from "../../system/exec/host.ts";
import type { Target } from "../../system/exec/target.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { bytesIn } from "../../system/files/trees.ts";
import { INIT } from "../state/paths.ts";

const HOME = "/usr/lib/installer";
/** Tells our copy, which is replaced, from an image's own package, which is not. */
const MARK = `${HOME}/copied`;
const NAMES = ["installer", "abroot"];

const LAUNCHER = `#!/bin/sh
# The program learns its name from the path that Node is given.
name=\${0##*/}
[ -e "${HOME}/names/$name" ] || name=installer
# An ABRoot image's boot hook calls this, and booting must not need Node.
if [ "$*" = mount-sys ]; then exec ${INIT} mount; fi
if [ -d ${HOME}/lib ]; then export LD_LIBRARY_PATH=${HOME}/lib; fi
exec ${HOME}/node "${HOME}/names/$name" "$@"
`;

function programFolder(): string {
  const here = dirname(fileURLToPath(import.meta.url));
  const folder = [here, dirname(here)].find((path) => existsSync(join(path, "installer.js")));
  if (folder) {
    return folder;
  }
  throw new InstallerError(
    "machine",
    `installer.js is not in or above ${here}, so it cannot be put on the system`,
  );
}

export function selfCopyBytes(): number {
  return bytesIn(process.execPath) + bytesIn(programFolder());
}

/** Puts this program and its Node on a root that lacks it. `abroot` is ours either way, since ABRoot knows no trials. */
export async function ensureInstaller(host: Host, root: Target): Promise<void> {
  const { files } = root;
  if (files.hasCommand("installer") && !files.exists(MARK)) {
    if (files.exists("/usr/bin/installer")) {
      files.symlink("/usr/bin/abroot", "installer");
    }
    return;
  }
  rmSync(files.locateEntry(HOME), { recursive: true, force: true });
  const home = files.makeDirectory(HOME);
  files.write(MARK, "");
  copyFileSync(process.execPath, `${home}/node`);
  chmodSync(`${home}/node`, 0o755);
  cpSync(programFolder(), `${home}/dist`, { recursive: true, filter: (path) => basename(path) !== "types" });
  // A checkout may be private to its owner.
  await host.run(["chmod", "-R", "u=rwX,go=rX", home]);
  files.write(`${HOME}/package.json`, '{ "type": "module" }\n');
  for (const name of NAMES) {
    files.symlink(`${HOME}/names/${name}`, "../dist/installer.js");
  }
  files.remove("/usr/bin/installer");
  files.write("/usr/bin/installer", LAUNCHER, 0o755);
  files.symlink("/usr/bin/abroot", "installer");
  const start = (): ReturnType<Target["run"]> => root.run(["installer", "--version"], { accept: "all" });
  if ((await start()).status === 0) {
    return;
  }
  await addLibraries(host, files);
  const { status, lastOutput } = await start();
  if (status !== 0) {
    host.warn(
      `the copy of the installer does not start on the new system, which can then be upgraded only with --disk: ${lastOutput}`,
    );
  }
}

/** A distribution's own Node keeps most of itself in libraries, and some of its scripts beside them. */
async function addLibraries(host: Host, files: RootFiles): Promise<void> {
  const { stdout } = await host
    .run(["ldd", process.execPath], { accept: "all" })
    .catch(() => ({ stdout: "" }));
  for (const [, library = ""] of stdout.matchAll(/=> (\/\S+)/g)) {
    if (files.exists(library)) {
      continue;
    }
    copyFileSync(library, join(files.makeDirectory(`${HOME}/lib`), basename(library)));
    const scripts = basename(library).startsWith("libnode")
      ? readFileSync(library, "latin1").match(/\/usr\/share\/nodejs\/[\w./-]+\.js/g)
      : [];
    for (const script of scripts ?? []) {
      if (existsSync(script) && !files.exists(script)) {
        files.write(script, readFileSync(script));
      }
    }
  }
}
