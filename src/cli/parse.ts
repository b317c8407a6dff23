import yargs, { type Argv, type Options as YargsOptions } from "yargs";
import { version } from "../../package.json";
import { InstallerError } from "../core/errors.ts";
import { nearest } from "../core/suggest.ts";
import { commandsOf, FAMILIES, GLOBAL_OPTIONS, INSTALL } from "./catalogue.ts";
import {
  type Arguments,
  type Command,
  familiesOf,
  type Option,
  type Options,
  type Program,
  verbOf,
} from "./command.ts";

export interface Parsed {
  readonly command: Command;
  readonly args: Arguments<Options>;
}

/** Undefined after --help and --version, which it answers itself. As albius, there is only the install. */
export async function parse(words: readonly string[], program: Program): Promise<Parsed | undefined> {
  const commands = commandsOf(program);
  let parsed: Parsed | undefined;
  const parser = yargs(words)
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
      if (!message) {
        throw error;
      }
      const hint = `see ${program} --help`;
      throw (
        unknownFlag(words, program, hint) ??
        new InstallerError("usage", message.replace(/\s+/g, " "), { hint })
      );
    });
  const { "no-color": _, ...global } = GLOBAL_OPTIONS;
  addOptions(parser, {
    ...global,
    ...(program === "abroot" && { verbose: { ...global.verbose, alias: "V" } }),
    color: { type: "boolean", describe: "Use colour on a terminal, unless --no-color" },
  });
  if (program === "abroot") {
    parser.alias("version", "v").demandCommand(1, "a command is needed");
  }
  const add = (to: Argv, command: Command, name: string): void => {
    const positionals = Object.entries(command.positionals);
    const usage = positionals
      .map(([key, { required, type }]) =>
        required ? ` <${key}>` : ` [${key}${type === "list" ? ".." : ""}]`,
      )
      .join("");
    const names =
      program === "albius" ? [`$0${usage}`] : [name + usage, ...(command === INSTALL ? ["$0"] : [])];
    const build = (builder: Argv): void => {
      for (const [key, { describe, choices, type }] of positionals) {
        builder.positional(key, { type: "string", describe, choices });
        // Without nargs, yargs reads a lone dash as an empty string.
        if (type !== "list") {
          builder.nargs(key, 1);
        }
      }
      addOptions(builder, command.options);
      const shown =
        command === INSTALL && program === "installer" && !words.includes("install") ? commands : [command];
      const examples = shown.flatMap(({ examples }) => examples.slice(0, shown.length > 1 ? 1 : undefined));
      // yargs's own list of examples has two columns, and breaks commands in the middle.
      const lines = examples.map(
        ([line, what]) => `# ${what}\n${line.replaceAll("installer ", `${program} `)}`,
      );
      if (lines.length > 0) {
        builder.epilogue(`Examples:\n${lines.join("\n").replace(/^/gm, "  ")}`);
      }
    };
    to.command(names, command.describe, build, (args) => {
      parsed = { command, args: args as Arguments<Options> };
      // If this returned, yargs would lay out the whole help, just in case.
      throw parsed;
    });
  };
  for (const [name, members] of familiesOf(commands)) {
    const [first] = members;
    if (first?.name === name) {
      add(parser, first, name);
    } else {
      const verbs = members.map(verbOf);
      parser.command(name, FAMILIES[name] ?? "", (builder) => {
        for (const member of members) {
          add(builder, member, verbOf(member));
        }
        builder.demandCommand(1, `${name} needs one of: ${verbs.join(", ")}`);
      });
    }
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

/** yargs takes the word after an unknown flag for its value, and then misses the recipe instead. */
function unknownFlag(words: readonly string[], program: Program, hint: string): InstallerError | undefined {
  const named = words.flatMap(
    (word, index) =>
      commandsOf(program).find(({ name }) => name === word || name === `${word} ${words[index + 1]}`) ?? [],
  );
  const known = [
    ...Object.keys({ ...(named[0] ?? INSTALL).options, ...GLOBAL_OPTIONS }),
    "color",
    "help",
    "version",
  ];
  const flag = words
    .flatMap((word) => /^--([^=]+)/.exec(word)?.[1] ?? [])
    .find((name) => !known.includes(name) && !known.includes(name.replace(/^no-/, "")));
  if (flag === undefined) {
    return undefined;
  }
  const close = nearest(flag, known);
  return new InstallerError("usage", `unknown flag --${flag}`, {
    hint: close ? `did you mean --${close}?` : hint,
  });
}

function addOptions(parser: Argv, options: Options): void {
  for (const [name, option] of Object.entries(options)) {
    parser.option(name, toYargs(name, option));
  }
}

function toYargs(name: string, { type, describe, alias, choices, required }: Option): YargsOptions {
  const common = { describe, alias, choices, demandOption: required };
  if (type === "boolean" || type === "count") {
    return { ...common, type };
  }
  const coerce = (given: unknown): unknown => {
    const values = [given].flat();
    if (values.some((value) => typeof value !== "string" || value === "")) {
      throw new Error(`--${name} needs a value`);
    }
    return type === "list" ? values : values.at(-1);
  };
  return { ...common, type: "string", nargs: 1, coerce };
}
