// Reads a program's commands and flags from its own --help, as yargs lays that out.

/** The entries under a heading, each with its wrapped lines joined. */
function entriesUnder(heading, help) {
  const section = new RegExp(`^${heading}:\\n((?:.+\\n?)+)`, "m").exec(help)?.[1] ?? "";
  return section
    .split(/\n(?= {2}\S| {6}--)/)
    .map((entry) => entry.trim().replace(/\s+/g, " "))
    .filter(Boolean);
}

/** The values to try for a flag or a positional. "1" is a number, a name and a file's name alike. */
function valuesOf(entry) {
  const choices = /\[choices: (.*?)\]/.exec(entry)?.[1];
  return choices ? JSON.parse(`[${choices}]`) : ["1"];
}

/** Lists of arguments that together use each positional, flag, short flag and choice in a command's help. */
function argumentListsOf(help) {
  const positionals = entriesUnder("Positionals", help).map(valuesOf);
  const flags = entriesUnder("Options", help)
    // The first two end the parsing, and the caller gives the third.
    .filter((entry) => !/^(-\w, )?--(help|version|config) /.test(entry))
    .flatMap((entry) => {
      const names = /^(-\w, )?--\S+/.exec(entry)[0].split(", ");
      const takesValue = !/\[(boolean|count)\]/.test(entry);
      return names.map((name) => (takesValue ? valuesOf(entry).map((value) => `${name} ${value}`) : [name]));
    });

  const slots = [...positionals, ...flags];
  const length = Math.max(...slots.map((alternatives) => alternatives.length));
  return Array.from({ length }, (_, index) =>
    slots.map((alternatives) => alternatives[index % alternatives.length]).join(" "),
  );
}

/** Command lines that use all that a program's help names. `helpOf` returns the help of a command. */
export async function commandLinesOf(helpOf, command = "") {
  const help = await helpOf(command);
  const subcommands = entriesUnder("Commands", help).flatMap((entry) => {
    // A description starts with a capital letter, and a wrapped usage with a bracket.
    const words = /^\w+((?: [a-z][\w-]*)+)/.exec(entry);
    return words ? [words[1].trim()] : [];
  });

  const isRunnable = subcommands.length === 0 || help.includes("[default]");
  const lines = isRunnable ? argumentListsOf(help).map((list) => `${command} ${list}`.trim()) : [];
  for (const subcommand of subcommands) {
    lines.push(...(await commandLinesOf(helpOf, subcommand)));
  }
  return lines;
}
