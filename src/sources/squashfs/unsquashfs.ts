import type { Host } from "../../system/exec/host.ts";
import { LONG_TIMEOUT_SECONDS } from "../../system/exec/run.ts";
import type { Extractor } from "../extraction.ts";

/** With its default queues, unsquashfs takes 512 MB of memory. */
const QUEUE_OPTIONS = ["-data-queue", "16", "-frag-queue", "16"];

export function unsquashfsExtractor(host: Host, file: string): Extractor {
  return {
    tool: "unsquashfs",
    extract({ root, path, excluded, skipsXattrs, onWritten }) {
      const command = ["unsquashfs", "-force", "-quiet", "-no-progress", ...QUEUE_OPTIONS];
      if (skipsXattrs) {
        command.push("-no-xattrs");
      }
      command.push("-dest", root, "-no-wildcards");
      if (excluded.length > 0) {
        command.push("-exclude-list", ...excluded, ";");
      }
      command.push(file, ...(path === "/" ? [] : [path]));
      return host.run(command, { accept: "all", seconds: LONG_TIMEOUT_SECONDS, onWritten });
    },
  };
}
