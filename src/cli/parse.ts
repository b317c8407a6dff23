// Turns the commands' declarations into a yargs parser, which also prints --help and --version.

import { statSync } from "node:fs";
import yargs, { type Argv, type Options as YargsOptions } from "yargs";
import { version } from "../../package.json";
import { ignoring } from "../core/errors.ts";
import { type Command, type Example, groupByFirstWord, isInFamily, verbOf } from "./command.ts";
import { commandsOf, DEFAULT_COMMAND, FAMILY_DESCRIPTIONS } from "./commands/registry.ts";
import type { Arguments, Option, Options } from "./option.ts";
import type { Program } from "./program.ts";
import { GLOBAL_OPTIONS } from "./shared-options.ts";
import { type CommandLine, usageError } from "./usage-errors.ts";

export interface Parsed {
  readonly command: Command;
  readonly args: Arguments<Options>;
}

/** yargs's name for the command that runs when none is named. */
const YARGS_DEFAULT = "$0";
/** yargs drops the words after `--`, so they get this prefix instead. No real argument can hold a NUL. */
const OPERAND_MARK = "\0";

/** Returns undefined after printing --help or --version. */
export async function parse(given: readonly string[], program: Program): Promise<Parsed | undefined> {
  const commands = commandsOf(program);
  const words = beforeEndOfFlags(given);
  const operands = given.slice(words.length + 1);
  const commandLine = { program, words };
  const ambiguous = commands.filter(({ name, yieldsToRecipeFile }) => {
    const [firstWord = name] = name.split(" ");
    return yieldsToRecipeFile && words.includes(firstWord) && isFile(firstWord);
  });
  if (ambiguous.length === 0) {
    return parseWith(commands, commandLine, operands);
  }
  // The name stands for the file only if the whole line then makes sense.
  const others = commands.filter((command) => !ambiguous.includes(command));
  return parseWith(others, commandLine, operands).catch(() => parseWith(commands, commandLine, operands));
}

/** After `--`, no word is a flag or a command. */
export function beforeEndOfFlags(words: readonly string[]): readonly string[] {
  return words.includes("--") ? words.slice(0, words.indexOf("--")) : words;
}

function unmarked(text: string): string {
  return text.replaceAll(OPERAND_MARK, "");
}

function isFile(path: string): boolean {
  return ignoring(["ENOENT", "EACCES", "ELOOP"], () => !statSync(path).isDirectory()) ?? false;
}

async function parseWith(
  commands: readonly Command[],
  commandLine: CommandLine,
  operands: readonly string[],
): Promise<Parsed | undefined> {
  const { program } = commandLine;
  const parser = createParser(commandLine, operands);
  let parsed: Parsed | undefined;

  const addCommand = (parent: Argv, command: Command): void => {
    const build = (builder: Argv): void => {
      addPositionals(builder, command.positionals);
      addOptions(builder, command.options);
      addExamples(builder, command.examples, program);
    };
    parent.command(usagesOf(command, program), command.describe, build, (args) => {
      parsed = { command, args: args as Arguments<Options> };
      // Throwing ends the parse. After a handler returns, yargs spends time laying out the whole help.
      throw parsed;
    });
  };

  for (const [firstWord, members] of groupByFirstWord(commands)) {
    const [first] = members;
    if (first && !isInFamily(first)) {
      addCommand(parser, first);
      continue;
    }
    parser.command(firstWord, FAMILY_DESCRIPTIONS[firstWord] ?? "", (family) => {
      for (const member of members) {
        addCommand(family, member);
      }
      addExamples(
        family,
        members.flatMap(({ examples }) => examples.slice(0, 1)),
        program,
      );
      family.demandCommand(1, `${firstWord} needs one of: ${members.map(verbOf).join(", ")}`);
    });
  }

  try {
    await parser.parseAsync();
  } catch (error) {
    if (!parsed) {
      throw error;
    }
  }
  return parsed;
}

/** Returns a parser that has the global options, and no commands yet. */
function createParser(commandLine: CommandLine, operands: readonly string[]): Argv {
  const { program, words } = commandLine;
  const parser = yargs([...words, ...operands.map((operand) => OPERAND_MARK + operand)])
    .scriptName(program)
    .locale("en")
    .parserConfiguration({
      "greedy-arrays": false,
      "boolean-negation": true,
      "camel-case-expansion": false,
      "dot-notation": false,
    })
    .version(version)
    .alias("help", "h")
    .strict()
    .exitProcess(false)
    .fail((message, error) => {
      throw message ? usageError(unmarked(message), commandLine) : error;
    });

  // yargs reads --no-color as the negation of an option "color".
  const { "no-color": _, ...globalOptions } = GLOBAL_OPTIONS;
  const color: Option = { type: "boolean", describe: "Use colour on a terminal, unless --no-color" };
  if (program === "abroot") {
    // In ABRoot, -v is --version and -V is --verbose.
    addOptions(parser, { ...globalOptions, verbose: { ...globalOptions.verbose, alias: "V" }, color });
    parser.alias("version", "v").demandCommand(1, "a command is needed");
  } else {
    addOptions(parser, { ...globalOptions, color });
  }
  return parser;
}

/** The command's name and positionals in yargs's notation, followed by its aliases. */
function usagesOf(command: Command, program: Program): string[] {
  const positionals = Object.entries(command.positionals).map(([name, { required, type }]) => {
    if (required) {
      return `<${name}>`;
    }
    return type === "list" ? `[${name}..]` : `[${name}]`;
  });

  // Albius has only one command, which has no name.
  if (program === "albius") {
    return [[YARGS_DEFAULT, ...positionals].join(" ")];
  }
  const usage = [isInFamily(command) ? verbOf(command) : command.name, ...positionals].join(" ");
  return command === DEFAULT_COMMAND ? [usage, YARGS_DEFAULT] : [usage];
}

/** Examples go into the epilogue: yargs's own list of them has two columns, and breaks commands in the middle. */
function addExamples(parser: Argv, examples: readonly Example[], program: Program): void {
  if (examples.length === 0) {
    return;
  }
  const text = examples
    .map(({ line, describe }) => `# ${describe}\n${line.replaceAll("installer ", `${program} `)}`)
    .join("\n");
  parser.epilogue(`Examples:\n${text.replace(/^/gm, "  ")}`);
}

function addPositionals(parser: Argv, positionals: Options): void {
  for (const [name, { describe, choices, type }] of Object.entries(positionals)) {
    const coerce = (value: string | string[]): string | string[] =>
      Array.isArray(value) ? value.map(unmarked) : unmarked(value);
    parser.positional(name, { type: "string", describe, choices, coerce });
    // Without nargs, yargs reads a lone dash as an empty string.
    if (type !== "list") {
      parser.nargs(name, 1);
    }
  }
}

function addOptions(parser: Argv, options: Options): void {
  for (const [name, option] of Object.entries(options)) {
    parser.option(name, toYargsOption(name, option));
  }
}

function toYargsOption(name: string, { type, describe, alias, choices, required }: Option): YargsOptions {
  const common = { describe, alias, choices, demandOption: required };
  if (type === "boolean" || type === "count") {
    return { ...common, type };
  }
  // yargs makes an array of any flag that is repeated. Unless the option is a list, the last value wins.
  const coerce = (given: unknown): unknown => {
    const values = [given].flat();
    if (values.some((value) => typeof value !== "string" || value === "" || value.startsWith(OPERAND_MARK))) {
      throw new Error(`--${name} needs a value`);
    }
    return type === "list" ? values : values.at(-1);
  };
  return { ...common, type: "string", nargs: 1, coerce };
}
