// An image's / has the mode and owner of the folder that it was built in, such as one from `mktemp -d`.

import type { SystemFiles } from "../../sources/index/system-files.ts";
import type { Adaptation } from "./adaptation.ts";
import { someOf } from "./reading.ts";

const USUAL_MODE = 0o755;
/** Fedora's. */
const READ_ONLY_MODE = 0o555;
const SETUID = 0o4000;

/** One of these may be a script or be restricted on purpose, so only the loss of every bit tells of a careless copy. */
function hasLostSetuid(image: SystemFiles): boolean {
  const modesOf = (names: readonly string[]): number[] =>
    names
      .flatMap((name) => ["/usr/bin", "/bin"].flatMap((folder) => image.realPath(`${folder}/${name}`) ?? []))
      .filter((path) => !path.endsWith("/busybox"))
      .flatMap((path) => image.info(path)?.mode ?? []);
  const needed = modesOf(["sudo", "su", "doas"]);
  const others = modesOf(["passwd", "mount", "bbsuid"]);
  return needed.length > 0 && ![...needed, ...others].some((mode) => mode & SETUID);
}

export const rootFolder: Adaptation = {
  name: "root-folder",
  examine(image) {
    const { mode = USUAL_MODE, uid = 0, gid = 0 } = image.info("/") ?? {};
    const isRight = [USUAL_MODE, READ_ONLY_MODE].includes(mode) && uid === 0 && gid === 0;
    // Which of the files below were meant to be root's cannot be told.
    const foreign = ["/etc", "/usr"].filter((path) => (image.info(path)?.uid ?? 0) !== 0);
    const warning = {
      message: `root does not own ${someOf(foreign)} in the image, so a user may take the system over`,
      cure: "build the image as root, or in a user namespace",
    };
    const setuidWarning = {
      message: "the image has lost its setuid bits, so sudo, su and passwd will not work for users",
      cure: "copy and unpack its tree as root, with cp -a or tar -p",
    };
    return {
      edits: isRight ? [] : [{ kind: "give-to-root", path: "/", mode: USUAL_MODE }],
      warnings: [...(foreign.length > 0 ? [warning] : []), ...(hasLostSetuid(image) ? [setuidWarning] : [])],
    };
  },
};
