// The program's entry point: parses the command line, runs the command, and exits with its code.

import { basename } from "node:path";
import { COMMANDS } from "./commands/registry.ts";
import { EventStream } from "./display/event-stream.ts";
import { EXITS } from "./exit-codes.ts";
import { INTRODUCTION, overview } from "./help/overview.ts";
import { Output } from "./output.ts";
import { beforeEndOfFlags, parse } from "./parse.ts";
import { PROGRAMS, type Program } from "./program.ts";
import { readSettings } from "./settings.ts";
import { CANCELLING_SIGNALS, cancelOnSignals } from "./signals.ts";

/** Returns the exit code. */
async function main(words: readonly string[], program: Program, output: Output): Promise<number> {
  if (program === "installer" && words.length === 0 && !process.env.INSTALLER_EVENTS) {
    process.stderr.write(INTRODUCTION);
    return EXITS.usage.code;
  }
  if (program === "installer" && asksForOverview(beforeEndOfFlags(words))) {
    output.text(overview());
    return 0;
  }
  const signal = cancelOnSignals();
  let hasSettings = false;
  try {
    const parsed = await parse(words, program);
    if (!parsed) {
      return 0;
    }
    const { command, args } = parsed;
    if (command.abrootFailureCode !== undefined) {
      output.abrootFailureCode = command.abrootFailureCode;
    }

    const settings = await readSettings(command.options, args, signal);
    hasSettings = true;
    output.configure(settings);

    await command.run(args, { output, settings, signal, program, commands: COMMANDS });
    return output.reportSuccess();
  } catch (error) {
    if (hasSettings) {
      return output.reportFailure(error);
    }
    output.events = openEventsWithoutSettings(beforeEndOfFlags(words));
    return output.reportFailure(signal.aborted ? signal.reason : error);
  }
}

/** `help COMMAND` means `COMMAND --help`. */
function withHelpAsFlag(given: readonly string[]): readonly string[] {
  const [first, ...rest] = given;
  return first === "help" && COMMANDS.some(({ name }) => name.split(" ")[0] === rest[0])
    ? [...rest, "--help"]
    : given;
}

/** Whether help is asked for, and no command is named. */
function asksForOverview(words: readonly string[]): boolean {
  const commandWords = COMMANDS.map(({ name }) => name.split(" ")[0]);
  const isHelp = words.includes("--help") || words.includes("-h") || words.join() === "help";
  return isHelp && !words.some((word) => commandWords.includes(word));
}

/** A front end waits for the `end` event even when the command line or the config file is invalid. */
function openEventsWithoutSettings(words: readonly string[]): EventStream | undefined {
  const flagValues = words.map((word, index) =>
    word === "--events" ? words[index + 1] : /^--events=(.*)/s.exec(word)?.[1],
  );
  const target = flagValues.findLast(Boolean) ?? process.env.INSTALLER_EVENTS;
  try {
    return target && !target.startsWith("-") ? new EventStream(target) : undefined;
  } catch {
    return undefined;
  }
}

// A terminal or a reader that goes away must not stop an install halfway.
for (const stream of [process.stdout, process.stderr]) {
  stream.on("error", () => {});
}

const words = withHelpAsFlag(process.argv.slice(2));
const program = PROGRAMS.find((name) => name === basename(process.argv[1] ?? "")) ?? "installer";
const output = new Output(!beforeEndOfFlags(words).includes("--no-color"), program);
// Node ends by itself if nothing is left to wait for, and that must never pass for a success.
process.exitCode = EXITS.step.code;
const exitCode = await main(words, program, output);

// Everything is released by now, so a signal may cut the wait for a slow reader short.
for (const name of CANCELLING_SIGNALS) {
  process.on(name, () => process.exit(exitCode));
}
await output.flush();
// A plugin's timer or socket must not keep the process alive.
process.exit(exitCode);
