import { allSettledOrThrow } from "../../core/wait.ts";
import type { Host } from "../exec/host.ts";

/**
 * Copies single entries of a tree, a folder without what is in it. `paths` are byte strings that start with a slash.
 * tar keeps ACLs, extended attributes and device nodes, and takes any bytes as a name.
 */
export async function copyEntries(
  host: Host,
  from: string,
  to: string,
  paths: readonly string[],
): Promise<void> {
  if (paths.length === 0) {
    return;
  }
  const common = ["--file=-", "--numeric-owner", "--acls", "--xattrs", "--xattrs-include=*"];
  const env = { TAR_OPTIONS: undefined };
  const reader = host.pipe(
    ["tar", "--create", ...common, `--directory=${from}`, "--no-recursion", "--null", "--files-from=-"],
    { env },
  );
  const writer = host.pipe(
    [
      "tar",
      "--extract",
      ...common,
      `--directory=${to}`,
      "--same-owner",
      "--same-permissions",
      "--ignore-zeros",
      "--warning=no-timestamp",
    ],
    { env },
  );

  writer.stdout.resume();
  reader.stdout.pipe(writer.stdin.on("error", reader.stop));
  reader.stdin.end(Buffer.from(paths.map((path) => `.${path}\0`).join(""), "latin1"));
  // A destroyed stream does not end the stream that it is piped to, and the second tar would wait for ever.
  const readerResult = reader.result.finally(() => {
    if (reader.stdout.destroyed) {
      writer.stdin.end();
    }
  });
  await allSettledOrThrow([writer.result, readerResult]);
}
