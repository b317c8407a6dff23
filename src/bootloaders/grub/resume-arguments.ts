// Puts `resume=` where the tools that write boot menus take the kernel's arguments from.

import type { RootFiles } from "../../system/files/root-files.ts";

const GRUB_SETTINGS = "/etc/default/grub";
/** It is read last, so it outlasts later changes to the settings, and the image's own drop-ins. */
const GRUB_DROP_IN = "/etc/default/grub.d/zz-resume.cfg";
/** Where kernel-install and ukify look. */
const KERNEL_CMDLINE = "/etc/kernel/cmdline";
/** An extended regular expression, for both sed and JavaScript. */
const EARLIER_ARGUMENT = "(^| )resume(_offset)?=[^ ]*";

/** The arguments consist of device names and numbers, and need no quoting. */
export function setResumeArguments(files: RootFiles, kargs: readonly string[]): void {
  const added = kargs.join(" ");
  const without = (key: string): string => `$(printf %s "\${${key}:-}" | sed -E 's/${EARLIER_ARGUMENT}//g')`;
  const lines = [
    "# Written by installer: the swap to resume from, in place of any that the other settings name.",
    `GRUB_CMDLINE_LINUX="${without("GRUB_CMDLINE_LINUX")} ${added}"`,
    `GRUB_CMDLINE_LINUX_DEFAULT="${without("GRUB_CMDLINE_LINUX_DEFAULT")}"`,
  ];
  files.write(GRUB_DROP_IN, `${lines.join("\n")}\n`);

  // Only Debian's grub-mkconfig reads drop-ins by itself.
  if (!files.read("/usr/sbin/grub-mkconfig")?.includes("default/grub.d")) {
    files.editLines(GRUB_SETTINGS, withDropIn);
  }
  if (files.exists(KERNEL_CMDLINE)) {
    files.editLines(KERNEL_CMDLINE, (old) => [
      `${old.join(" ").replace(new RegExp(EARLIER_ARGUMENT, "g"), "")} ${added}`.trim(),
    ]);
  }
}

function withDropIn(lines: readonly string[]): string[] {
  const include = `. ${GRUB_DROP_IN}`;
  // A later step sets a key in its place if it is there, and otherwise at the end, where it would undo the drop-in.
  const hasKey = lines.some((line) => /^\s*(export\s+)?GRUB_CMDLINE_LINUX=/.test(line));
  return [...lines.filter((line) => line !== include), ...(hasKey ? [] : ['GRUB_CMDLINE_LINUX=""']), include];
}
