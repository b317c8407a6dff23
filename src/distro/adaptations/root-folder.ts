// An image's / has the mode and owner of the folder that it was built in, such as one from `mktemp -d`.

import type { Adaptation } from "./adaptation.ts";
import { someOf } from "./reading.ts";

const USUAL_MODE = 0o755;
/** Fedora's. */
const READ_ONLY_MODE = 0o555;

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
    return {
      edits: isRight ? [] : [{ kind: "give-to-root", path: "/", mode: USUAL_MODE }],
      warnings: foreign.length > 0 ? [warning] : [],
    };
  },
};
