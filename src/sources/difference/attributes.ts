// Reads extended attributes, which Node cannot. Of the tools that every system has, only GNU tar can.

import { createHash } from "node:crypto";
import { text } from "node:stream/consumers";
import { StreamSource } from "../../archive/tar/byte-source.ts";
import { readTar } from "../../archive/tar/reader.ts";
import type { Host } from "../../system/exec/host.ts";
import type { Pipe } from "../../system/exec/run.ts";

export type Attributes = ReadonlyMap<string, string>;

/** A running kernel gives these to every new file, so they are no sign of a change. */
const SET_BY_KERNEL = /^security\.(selinux|SMACK64|ima|evm)$/;
/** XFS shows each ACL a second time, in its own form. */
const ACL_MIRROR = /^trusted\.SGI_ACL_(FILE|DEFAULT)$/;
const ESCAPES: Readonly<Record<string, string>> = {
  a: "\x07",
  b: "\b",
  f: "\f",
  n: "\n",
  r: "\r",
  t: "\t",
  v: "\v",
};

/** These follow from where a file lies: a btrfs passes its compression on, and overlayfs keeps notes of its own. */
const SET_BY_FILESYSTEM = /^(btrfs|trusted\.overlay)\./;

/** For those of `paths` in `root` that have attributes which somebody set: a digest of these. */
export async function digestAttributes(
  host: Host,
  root: string,
  paths: readonly string[],
): Promise<Map<string, string>> {
  const having = await findWithAttributes(host, root, paths, "labels do not count");
  const digests = new Map<string, string>();
  for (const [path, attributes] of await readAttributes(host, root, having)) {
    const own = [...attributes].filter(
      ([name]) => !SET_BY_KERNEL.test(name) && !SET_BY_FILESYSTEM.test(name),
    );
    if (own.length > 0) {
      digests.set(path, createHash("sha256").update(JSON.stringify(own.sort())).digest("base64"));
    }
  }
  return digests;
}

export function hasLabel(attributes: Attributes = new Map()): boolean {
  return [...attributes.keys()].some((name) => SET_BY_KERNEL.test(name));
}

export function areSameAttributes(wanted: Attributes = new Map(), found: Attributes = new Map()): boolean {
  return (
    [...wanted].every(([name, value]) => found.get(name) === value) &&
    [...found.keys()].every((name) => wanted.has(name) || SET_BY_KERNEL.test(name))
  );
}

/** Of `paths` in `root`, those that have attributes. Labels are the kind that a kernel may have set. */
export async function findWithAttributes(
  host: Host,
  root: string,
  paths: readonly string[],
  labels: "labels count" | "labels do not count",
): Promise<string[]> {
  if (paths.length === 0) {
    return [];
  }
  // When its archive is /dev/null, tar reads no file. It lists the names of the attributes, but not their values.
  const tar = startTar(host, root, paths, ["--file=/dev/null", "-vvv", "--quoting-style=c"]);
  const [listing] = await Promise.all([text(tar.stdout), tar.result]);
  const found = listing.matchAll(/^\S{10}\*[^"\n]*"((?:[^"\\\n]|\\.)*)".*\n((?: {2}x: .*\n)*)/gm);
  const counts = (name: string): boolean => labels === "labels count" || !SET_BY_KERNEL.test(name);
  return [...found]
    .filter(([, , lines = ""]) => lines.match(/(?<=x: \d+ ).*/g)?.some(counts))
    .map(([, name = ""]) => pathOfMember(unquote(name)));
}

/** tar reads the files' content too, so `paths` should be few. */
export async function readAttributes(
  host: Host,
  root: string,
  paths: readonly string[],
): Promise<Map<string, Attributes>> {
  const attributes = new Map<string, Attributes>();
  if (paths.length === 0) {
    return attributes;
  }
  const tar = startTar(host, root, paths, ["--file=-", "--sparse"]);
  const read = async (): Promise<void> => {
    const source = new StreamSource(tar.stdout);
    for await (const { path, xattrs } of readTar(source)) {
      attributes.set(
        pathOfMember(path),
        new Map([...(xattrs ?? [])].filter(([name]) => !ACL_MIRROR.test(name))),
      );
    }
    await source.skip(Number.POSITIVE_INFINITY);
  };
  await Promise.all([read(), tar.result]);
  return attributes;
}

function startTar(host: Host, root: string, paths: readonly string[], options: readonly string[]): Pipe {
  const argv = [
    ...["tar", "--create", "--format=posix", "--numeric-owner", "--xattrs", "--xattrs-include=*", ...options],
    ...["--hard-dereference", "--ignore-failed-read", `--directory=${root}`],
    ...["--no-recursion", "--null", "--no-unquote", "--files-from=-"],
  ];
  // With 1, tar says that a file changed or was cut short, which its hash shows too.
  const tar = host.pipe(argv, { env: { TAR_OPTIONS: undefined, LC_ALL: "C" }, accept: [1] });
  tar.stdin.end(Buffer.from(paths.map((path) => `.${path}\0`).join(""), "latin1"));
  return tar;
}

function pathOfMember(name: string): string {
  return name.replace(/^\.|\/$/g, "") || "/";
}

function unquote(name: string): string {
  return name.replace(/\\([0-7]{3}|.)/g, (_, code: string) =>
    code.length === 3 ? String.fromCharCode(Number.parseInt(code, 8)) : (ESCAPES[code] ?? code),
  );
}
