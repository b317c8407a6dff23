import { basename } from "node:path";
import { PROGRAMS, type Program } from "./command.ts";
import { EventStream } from "./display/event-stream.ts";
import { Output } from "./output.ts";
import { parse } from "./parse.ts";
import { readSettings } from "./settings.ts";
import { CANCELLING, cancelOnSignals } from "./signals.ts";

async function main(words: readonly string[], program: Program, output: Output): Promise<number> {
  const signal = cancelOnSignals();
  let isParsed = false;
  try {
    const parsed = await parse(words, program);
    if (!parsed) {
      return 0;
    }
    const { command, args } = parsed;
    // For these two, ABRoot's callers read 1 as "nothing to do".
    if (["upgrade", "rollback"].includes(command.name)) {
      output.abrootFailure = 2;
    }
    const settings = await readSettings(command, args, signal);
    isParsed = true;
    output.configure(settings);
    await command.run(args, { output, settings, signal, program });
    return output.success();
  } catch (error) {
    if (!isParsed) {
      output.events = eventsDespiteError(words);
    }
    return output.failure(signal.aborted && !isParsed ? signal.reason : error);
  }
}

/** A front end is owed its `end` event even when the rest of the command line makes no sense. */
function eventsDespiteError(words: readonly string[]): EventStream | undefined {
  const given = words.map((word, index) =>
    word === "--events" ? words[index + 1] : /^--events=(.*)/s.exec(word)?.[1],
  );
  const target = given.findLast(Boolean) ?? process.env.INSTALLER_EVENTS;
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
const words = process.argv.slice(2);
const program = PROGRAMS.find((name) => name === basename(process.argv[1] ?? "")) ?? "installer";
const output = new Output(!words.includes("--no-color"), program);
const code = await main(words, program, output);
// Nothing is held any more, and a plugin's timer or socket must not keep the process alive.
for (const name of CANCELLING) {
  process.on(name, () => process.exit(code));
}
await output.flush();
process.exit(code);
