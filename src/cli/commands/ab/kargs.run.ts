import { checkedKargs, readKargs, splitKargs } from "../../../ab/state/kargs.ts";
import { kargsOf } from "../../../ab/system/system.ts";
import { checkMayChange } from "../../../ab/transaction/transaction.ts";
import { InstallerError } from "../../../core/errors.ts";
import type { TRANSACTION_OPTIONS } from "../../catalogue-ab.ts";
import type { Arguments, Invocation } from "../../command.ts";
import { editText } from "./interaction.ts";
import { changeSystem, onSystem } from "./system-access.ts";

type Verb = "show" | "edit" | "set" | "add" | "remove";

export async function kargsCommand(
  verb: Verb,
  given: readonly string[],
  args: Arguments<typeof TRANSACTION_OPTIONS>,
  invocation: Invocation,
): Promise<void> {
  const takesWords = verb !== "show" && verb !== "edit";
  if (takesWords !== given.length > 0) {
    throw new InstallerError("usage", `kargs ${verb} ${takesWords ? "needs" : "takes no"} arguments`, {
      hint: "see installer kargs --help",
    });
  }
  if (verb === "show") {
    return invocation.output.result(
      await onSystem(args, invocation, "read", async ({ system }) => kargsOf(system)),
    );
  }
  const words = splitKargs(given.join(" "));
  if (verb !== "remove") {
    checkedKargs(words.join(" "));
  }
  await changeSystem(args, invocation, async (session, transact) => {
    const { files, state, present } = session.system;
    const old = readKargs(files);
    checkMayChange(session);
    // A bare name removes the argument with any value.
    const stays = (word: string): boolean =>
      !words.includes(word) && !words.includes(word.replace(/=.*/s, ""));
    const wanted = {
      edit: () => editText("kargs", `${old}\n`, invocation),
      set: () => words.join(" "),
      add: () => `${old} ${words.join(" ")}`,
      remove: () => splitKargs(old).filter(stays).join(" "),
    }[verb];
    const kargs = checkedKargs(await wanted());
    const isApplied = kargs === old && kargs === (state.roots[present]?.kargs ?? old);
    return isApplied ? "The kernel's arguments are as they were." : transact({ kargs });
  });
}
