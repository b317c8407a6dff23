import yargs, { type Argv, type Options as YargsOptions } from "yargs";
import { version } from "../../package.json";
import { InstallerError } from "../core/errors.ts";
import { nearest } from "../core/suggest.ts";
import { COMMANDS, GLOBAL_OPTIONS, INSTALL } from "./catalogue.ts";
import type { Arguments, Command, Option, Options } from "./command.ts";

export interface Parsed {
  readonly command: Command;
  readonly args: Arguments<Options>;
}

/** Undefined after --help and --version, which it answers itself. As albius, there is only the install. */
export async function parse(words: readonly string[], asAlbius: boolean): Promise<Parsed | undefined> {
  const program = asAlbius ? "albius" : "installer";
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
      if (!message) throw error;
      const hint = `see ${program} --help`;
      throw (
        unknownFlag(words, asAlbius, hint) ??
        new InstallerError("usage", message.replace(/\s+/g, " "), { hint })
      );
    });
  const { "no-color": _, ...global } = GLOBAL_OPTIONS;
  addOptions(parser, {
    ...global,
    color: { type: "boolean", describe: "Use colour on a terminal, unless --no-color" },
  });

  for (const command of asAlbius ? [INSTALL] : COMMANDS) {
    const positionals = Object.entries(command.positionals);
    const usage = positionals
      .map(([name, { required }]) => (required ? ` <${name}>` : ` [${name}]`))
      .join("");
    const names = asAlbius ? [`$0${usage}`] : [command.name + usage, ...(command === INSTALL ? ["$0"] : [])];
    const build = (builder: Argv): void => {
      for (const [name, { describe, choices }] of positionals) {
        // Without nargs, yargs reads a lone dash as an empty string.
        builder.positional(name, { type: "string", describe, choices }).nargs(name, 1);
      }
      addOptions(builder, command.options);
      const shown = command === INSTALL && !asAlbius && !words.includes("install") ? COMMANDS : [command];
      const examples = shown.flatMap(({ examples }) => examples.slice(0, shown.length > 1 ? 1 : undefined));
      // yargs's own list of examples has two columns, and breaks commands in the middle.
      const lines = examples.map(([line, what]) => `# ${what}\n${line.replace("installer", program)}`);
      builder.epilogue(`Examples:\n${lines.join("\n").replace(/^/gm, "  ")}`);
    };
    parser.command(names, command.describe, build, (args) => {
      parsed = { command, args: args as Arguments<Options> };
      // If this returned, yargs would lay out the whole help, just in case.
      throw parsed;
    });
  }
  try {
    await parser.parseAsync();
  } catch (error) {
    if (!parsed) throw error;
  }
  return parsed;
}

/** yargs takes the word after an unknown flag for its value, and then misses the recipe instead. */
function unknownFlag(words: readonly string[], asAlbius: boolean, hint: string): InstallerError | undefined {
  const named = words.flatMap((word) => COMMANDS.find(({ name }) => name === word && !asAlbius) ?? []);
  const known = [
    ...Object.keys({ ...(named[0] ?? INSTALL).options, ...GLOBAL_OPTIONS }),
    "color",
    "help",
    "version",
  ];
  const flag = words
    .flatMap((word) => /^--([^=]+)/.exec(word)?.[1] ?? [])
    .find((name) => !known.includes(name) && !known.includes(name.replace(/^no-/, "")));
  if (flag === undefined) return undefined;
  const close = nearest(flag, known);
  return new InstallerError("usage", `unknown flag --${flag}`, {
    hint: close ? `did you mean --${close}?` : hint,
  });
}

function addOptions(parser: Argv, options: Options): void {
  for (const [name, option] of Object.entries(options)) parser.option(name, toYargs(name, option));
}

function toYargs(name: string, { type, describe, alias, choices, required }: Option): YargsOptions {
  const common = { describe, alias, choices, demandOption: required };
  if (type === "boolean" || type === "count") return { ...common, type };
  const coerce = (given: unknown): unknown => {
    const values = [given].flat();
    if (values.some((value) => typeof value !== "string" || value === ""))
      throw new Error(`--${name} needs a value`);
    return type === "list" ? values : values.at(-1);
  };
  return { ...common, type: "string", nargs: 1, coerce };
}
