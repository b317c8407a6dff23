import {
  closeSync,
  lstatSync,
  mkdirSync,
  openSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { basename, dirname } from "node:path";
import { codeOf, ignoring } from "../../core/errors.ts";
import { isBelow } from "../../core/paths.ts";
import type { RootFiles } from "../files/root-files.ts";

const RESOLV_CONF = "/etc/resolv.conf";
const MARK = "# Lent by the installer while a step runs.\n";

/**
 * Lends a root the host's name servers, and gives the function that puts the image's own file or
 * link back, or says that it cannot. A copy, not a bind mount, so that a step can still replace the file for good.
 */
export function lendResolver(files: RootFiles): () => boolean {
  const hosts = ignoring(["ENOENT", "ELOOP"], () => readFileSync(RESOLV_CONF, "utf8"));
  if (hosts === undefined || !files.exists("/etc") || files.read(RESOLV_CONF) === hosts) {
    return () => true;
  }
  const lent = MARK + hosts;

  // The usual link into /run needs no change to the image, since the chroot's /run is ours.
  const linked = files.locate(RESOLV_CONF);
  if (isBelow(linked, files.locate("/run"))) {
    mkdirSync(dirname(linked), { recursive: true });
    writeFileSync(linked, lent, { mode: 0o644 });
    return () => true;
  }

  // Through a descriptor, because the step may mount an overlay on /etc.
  const etc = openSync(files.locate("/etc"), "r");
  const file = `/proc/self/fd/${etc}/${basename(RESOLV_CONF)}`;
  const aside = `${file}.installer`;
  const present = (path: string): boolean => lstatSync(path, { throwIfNoEntry: false }) !== undefined;
  const swapped = ignoring(["EROFS", "EBUSY"], () => {
    if (present(file)) {
      renameSync(file, aside);
    }
    writeFileSync(file, lent, { mode: 0o644, flag: "wx" });
    return true;
  });
  return () => {
    try {
      if (!swapped) {
        return true;
      }
      const untouched = present(file) && lstatSync(file).isFile() && readFileSync(file, "utf8") === lent;
      if (untouched && present(aside)) {
        renameSync(aside, file);
      } else {
        rmSync(untouched ? file : aside, { force: true });
      }
      return true;
    } catch (error) {
      if (codeOf(error) === "EROFS") {
        return false;
      }
      throw error;
    } finally {
      closeSync(etc);
    }
  };
}
