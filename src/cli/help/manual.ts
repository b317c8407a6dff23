// Generates the man page, in roff, from the commands' declarations.

import type { Command, Example } from "../command.ts";
import { COMMANDS } from "../commands/registry.ts";
import { EXITS } from "../exit-codes.ts";
import type { Options } from "../option.ts";
import { CONFIG_FILE, settingsSchema, variableOf } from "../settings.ts";
import { GLOBAL_OPTIONS } from "../shared-options.ts";

const escapeRoff = (text: string): string =>
  text.replaceAll("\\", "\\e").replaceAll("-", "\\-").replaceAll("'", "\\(aq");
const bold = (text: string): string => `\\fB${escapeRoff(text)}\\fR`;
const italic = (text: string): string => `\\fI${escapeRoff(text)}\\fR`;
const item = (term: string, text: string): string[] => [".TP", term, `${escapeRoff(text)}.`];

/** docs/installer.1, which `npm run generate` writes. */
export function manualPage(): string {
  const variables = Object.keys(settingsSchema.properties).map((key) => bold(variableOf(key)));
  const lines = [
    '.TH INSTALLER 1 "" installer "User Commands"',
    ".nh",
    ".ad l",
    ".SH NAME",
    "installer, albius, abroot \\- install a Linux system from a JSON recipe, and keep it current",
    ".SH SYNOPSIS",
    `${bold("installer")} [${italic("options")}] ${italic("recipe")}`,
    ".br",
    `${bold("albius")} [${italic("options")}] ${italic("recipe")}`,
    ".br",
    `${bold("installer")} ${italic("command")} [${italic("options")}]`,
    ".br",
    `${bold("abroot")} ${italic("command")} [${italic("options")}]`,
    ".SH DESCRIPTION",
    "Takes a blank disk to a booting system: partitions it, unpacks a squashfs, EROFS, tar or OCI image into one or two",
    "roots, and configures them in a chroot. The whole recipe is simulated first, and a doomed one is",
    "refused before the first write. Results go to stdout; progress and errors go to stderr.",
    "As abroot, it has the commands that upgrade an A/B system, with ABRoot\\(aqs exit codes.",
    ".SH COMMANDS",
    ...COMMANDS.flatMap(commandSection),
    ".SH GLOBAL OPTIONS",
    ...optionItems(GLOBAL_OPTIONS),
    ...item(`${bold("--help")}, ${bold("--version")}`, "Print that, and exit"),
    ".SH EXIT STATUS",
    ...item(bold("0"), "Success"),
    ...Object.entries(EXITS).flatMap(([category, { code, when }]) =>
      item(bold(String(code)), `${category}: ${when}`),
    ),
    ".SH ENVIRONMENT",
    ...item(
      [...variables, bold("INSTALLER_CONFIG")].join(", "),
      "Stand in for the flag of that name, and go before the config file",
    ),
    ...item(bold("NO_COLOR"), "Use no colour"),
    ".SH FILES",
    ...item(italic(CONFIG_FILE), "Settings"),
    ...item(`${italic("/mnt/a")}, ${italic("/mnt/b")}`, "The roots, during an install"),
    ".SH EXAMPLES",
    ...COMMANDS.flatMap(({ examples }) => examples).flatMap(exampleItem),
    ".SH SEE ALSO",
    `${italic("RECIPE.md")} and ${italic("docs/")}, in ${italic("/usr/share/doc/installer")} or beside the program.`,
  ];
  return `${lines.join("\n")}\n`;
}

function commandSection({ name, describe, positionals, options }: Command): string[] {
  const placeholders = Object.entries(positionals).map(([key, { required }]) =>
    required ? italic(key) : `[${italic(key)}]`,
  );
  return [
    `.SS ${[name, ...placeholders].join(" ")}`,
    `${escapeRoff(describe)}.`,
    ...Object.entries(positionals).flatMap(([key, option]) =>
      item(italic(option.choices?.join("|") ?? key), option.describe),
    ),
    ...optionItems(options),
  ];
}

function exampleItem({ line, describe }: Example): string[] {
  return [".TP 3", `${escapeRoff(describe)}:`, ".EX", escapeRoff(line), ".EE"];
}

function optionItems(options: Options): string[] {
  return Object.entries(options).flatMap(([name, { alias, value, choices, describe, required }]) => {
    const flags = alias ? `${bold(`-${alias}`)}, ${bold(`--${name}`)}` : bold(`--${name}`);
    const argument = value ?? choices?.join("|");
    return item(
      argument ? `${flags} ${italic(argument)}` : flags,
      required ? `${describe}. Required` : describe,
    );
  });
}
