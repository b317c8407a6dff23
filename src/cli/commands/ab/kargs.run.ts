import { checkedKargs, nameOfKarg, readKargs, splitKargs, withKargsAdded } from "../../../ab/state/kargs.ts";
import { kargsOf } from "../../../ab/system/system.ts";
import { checkMayChange } from "../../../ab/transaction/guards.ts";
import type { Invocation } from "../../command.ts";
import { editText } from "./interaction.ts";
import type { TransactionArguments } from "./options.ts";
import { changeSystem, withSession } from "./system-access.ts";

type Verb = "edit" | "set" | "add" | "remove";

export async function showKargs(args: TransactionArguments, invocation: Invocation): Promise<void> {
  const kargs = await withSession(args, invocation, "read", async ({ system }) => kargsOf(system));
  invocation.output.result(kargs);
}

export async function changeKargs(
  verb: Verb,
  commandLineWords: readonly string[],
  args: TransactionArguments,
  invocation: Invocation,
): Promise<void> {
  // One word of the command line may hold several kernel arguments.
  const words = splitKargs(commandLineWords.join(" "));
  if (verb !== "remove") {
    checkedKargs(words.join(" "));
  }

  await changeSystem(args, invocation, async (session, transact) => {
    const { files, state, present } = session.system;
    const configured = readKargs(files);
    checkMayChange(session);

    const kargs = checkedKargs(await applyVerb(verb, configured, words, invocation));
    const inPresentRoot = state.roots[present]?.kargs ?? configured;
    if (kargs === configured && kargs === inPresentRoot) {
      return "The kernel's arguments are as they were.";
    }
    return transact({ kargs });
  });
}

async function applyVerb(
  verb: Verb,
  kargs: string,
  words: readonly string[],
  invocation: Invocation,
): Promise<string> {
  switch (verb) {
    case "edit":
      return editText("kargs", `${kargs}\n`, invocation);
    case "set":
      return words.join(" ");
    case "add":
      return withKargsAdded(splitKargs(kargs), words).join(" ");
    case "remove":
      return withoutArguments(kargs, words);
  }
}

/** A name without a value, such as `console`, removes that argument whatever its value. */
function withoutArguments(kargs: string, unwanted: readonly string[]): string {
  return splitKargs(kargs)
    .filter((argument) => !unwanted.includes(argument) && !unwanted.includes(nameOfKarg(argument)))
    .join(" ");
}
