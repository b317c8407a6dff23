// The package sources and proxies that only the live medium, or the machine that built the image, could reach.

import type { SystemFiles } from "../../sources/index/system-files.ts";
import type { Findings, Situation } from "./adaptation.ts";
import type { Edit } from "./edits.ts";
import { filesIn, filesWithLine, isSetting, linesOf, present, someOf, wordsOf } from "./reading.ts";

const DISC = /^cdrom:/;
const MEDIUM_FOLDER =
  /^(file|copy):\/+(cdrom|media\/cdrom\d*|run\/live\/medium|(usr\/)?lib\/live\/mount\/medium)(\/|$)/;
/** The builder itself, as it is named from a chroot, from QEMU, and from Docker or podman. */
const BUILDER_ADDRESS =
  /:\/\/([^\s/@]*@)?(localhost|127(\.\d+){3}|\[::1\]|10\.0\.2\.2|172\.17\.0\.1|host\.(docker|containers)\.internal)(?![\w.-])/;
/** apt's settings have comments of this form too. */
const BUILDER_SETTING = new RegExp(String.raw`^(?!\s*//)[^#]*${BUILDER_ADDRESS.source}`);

type IsGone = (address: string) => boolean;

export async function examinePackageSources(image: SystemFiles, situation: Situation): Promise<Findings> {
  const words = situation.commands.flatMap(wordsOf);
  const recipeUses = (program: RegExp): boolean => words.some((word) => program.test(word));
  // A step may install packages from the medium, which is still there while it runs.
  const isInUse: IsGone = (address) =>
    recipeUses(DISC.test(address) ? /(^|\/)apt-cdrom$/ : /(^|\/)apt(-get|itude)?$/);
  const isGone: IsGone = (address) => isOnMedium(address) && !isInUse(address);

  const aptSources = [
    ...present(image, ["/etc/apt/sources.list"]),
    ...filesIn(image, "/etc/apt/sources.list.d", /\.(list|sources)$/),
  ];
  const edits: Edit[] = [];
  const staying: string[] = [];
  for (const path of aptSources) {
    const entriesOf = path.endsWith(".sources") ? paragraphEntries : lineEntries;
    const change = (lines: string[]): string[] => turnedOff(entriesOf(lines), isGone);
    const lines = await linesOf(image, path);
    const changed = change(lines);
    if (changed.some((line, index) => line !== lines[index])) {
      edits.push({ kind: "lines", path, purpose: "fetch nothing from the live medium", change });
    }
    if (entriesOf(changed).some(({ addresses }) => addresses.some(isOnMedium))) {
      staying.push(path);
    }
  }

  // The system may run a cache of its own there, so these are only named.
  const local = await filesWithLine(image, [...aptSources, ...otherSettings(image)], BUILDER_SETTING);
  const mediumWarning = {
    message: `apt will fail without the live medium, which is a source in ${someOf(staying)}`,
    cure: "remove that source in the last step",
  };
  const builderWarning = {
    message: `the image fetches packages through an address of its builder's, by ${someOf(local)}`,
    cure: "remove the proxy or the source, unless this machine serves it too",
  };
  return {
    edits,
    warnings: [...(staying.length > 0 ? [mediumWarning] : []), ...(local.length > 0 ? [builderWarning] : [])],
  };
}

function isOnMedium(address: string): boolean {
  return DISC.test(address) || MEDIUM_FOLDER.test(address);
}

function otherSettings(image: SystemFiles): string[] {
  return [
    ...present(image, [
      "/etc/apt/apt.conf",
      "/etc/dnf/dnf.conf",
      "/etc/yum.conf",
      "/etc/pacman.conf",
      "/etc/pacman.d/mirrorlist",
      "/etc/apk/repositories",
    ]),
    ...filesIn(image, "/etc/apt/apt.conf.d"),
    ...filesIn(image, "/etc/yum.repos.d", /\.repo$/),
    ...filesIn(image, "/etc/zypp/repos.d", /\.repo$/),
  ];
}

/** A part of one of apt's files. One that apt ignores has no addresses. */
interface Entry {
  readonly lines: readonly string[];
  readonly addresses: readonly string[];
}

function turnedOff(entries: readonly Entry[], isGone: IsGone): string[] {
  return entries.flatMap(({ lines, addresses }) =>
    addresses.length > 0 && addresses.every(isGone)
      ? lines.map((line) => (isSetting(line) ? `# ${line}` : line))
      : lines,
  );
}

function lineEntries(lines: readonly string[]): Entry[] {
  return lines.map((line) => ({
    lines: [line],
    addresses: /^\s*deb(?:-src)?\s+(?:\[[^\]]*\]\s*)?(\S+)/.exec(line)?.slice(1) ?? [],
  }));
}

function paragraphEntries(lines: readonly string[]): Entry[] {
  const paragraphs: string[][] = [[]];
  for (const line of lines) {
    paragraphs.at(-1)?.push(line);
    if (line.trim() === "") {
      paragraphs.push([]);
    }
  }
  return paragraphs.map((paragraph) => {
    const text = paragraph.filter(isSetting).join("\n");
    const field = /^Enabled:\s*(no|false)\b/im.test(text) ? "" : /^URIs:(.*(\n[ \t].*)*)/im.exec(text)?.[1];
    // A disc's name is in brackets, and may hold spaces.
    return { lines: paragraph, addresses: field?.match(/cdrom:\[[^\]]{0,256}\]\S*|\S+/g) ?? [] };
  });
}
