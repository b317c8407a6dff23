import yargs from "yargs";
import { version } from "../../package.json";
import { InstallerError } from "../core/errors.ts";
import { Output } from "./output.ts";

const recipe = { type: "string", demandOption: true, describe: "A JSON recipe, or - for stdin" } as const;

async function main(args: readonly string[]): Promise<number> {
  let output = new Output({ verbose: 0, color: !args.includes("--no-color") });
  try {
    await yargs(args)
      .scriptName("installer")
      .locale("en")
      .option("verbose", {
        alias: "v",
        count: true,
        describe: "Show each command run; twice, also its output",
      })
      .option("color", {
        type: "boolean",
        default: true,
        describe: "Use colour on a terminal; see also NO_COLOR",
      })
      .middleware((options) => {
        output = new Output(options);
      })
      .command(
        ["install <recipe>", "$0"],
        "Install a system from a recipe",
        (command) =>
          command
            .positional("recipe", recipe)
            // Or else yargs reads a lone dash as an empty string.
            .nargs("recipe", 1)
            .option("dry-run", { type: "boolean", default: false, describe: "The same as the plan command" })
            .option("keep-mounted", {
              type: "boolean",
              default: false,
              describe: "Leave the new system mounted on /mnt/a",
            }),
        async (options) =>
          options.dryRun
            ? (await import("./plan.ts")).planCommand(options.recipe, false, output)
            : (await import("./install.ts")).installCommand(options.recipe, options.keepMounted, output),
      )
      .command(
        "plan <recipe>",
        "Simulate a recipe on this machine; writes nothing",
        (command) =>
          command
            .positional("recipe", recipe)
            .nargs("recipe", 1)
            .option("json", { type: "boolean", default: false, describe: "Print JSON" }),
        async (options) => (await import("./plan.ts")).planCommand(options.recipe, options.json, output),
      )
      .command(
        "validate <recipe>",
        "Check a recipe, without root, devices or network",
        (command) => command.positional("recipe", recipe).nargs("recipe", 1),
        async (options) => (await import("./validate.ts")).validateCommand(options.recipe, output),
      )
      .version(version)
      .alias("help", "h")
      .strict()
      .exitProcess(false)
      .fail((message, error) => {
        if (!message) throw error;
        throw new InstallerError("usage", message.replace(/\s+/g, " "), { hint: "see installer --help" });
      })
      .parseAsync();
    return 0;
  } catch (error) {
    return output.failure(error);
  }
}

// A terminal or a reader that goes away must not stop an install halfway.
for (const stream of [process.stdout, process.stderr]) stream.on("error", () => {});
process.exitCode = await main(process.argv.slice(2));
