import { readLists, writeLists } from "../../../ab/packages/lists.ts";
import { amendConfig, followedImage } from "../../../ab/state/config.ts";
import { rebaseTarget, resolveImage } from "../../../ab/upgrade/update.ts";
import { InstallerError } from "../../../core/errors.ts";
import type { REBASE_OPTIONS } from "../../catalogue-ab.ts";
import type { Arguments, Invocation } from "../../command.ts";
import { confirm } from "./interaction.ts";
import { changeSystem } from "./system-access.ts";

export async function rebaseCommand(
  image: string,
  args: Arguments<typeof REBASE_OPTIONS>,
  invocation: Invocation,
): Promise<void> {
  const {
    "keep-packages": keeps,
    "remove-packages": removes,
    "plain-http": plainHttp,
    signature,
    bundle,
  } = args;
  if (keeps && removes) {
    throw new InstallerError("usage", "give either --keep-packages or --remove-packages");
  }
  await changeSystem(args, invocation, async (session, transact) => {
    const { files, config: old, state, present } = session.system;
    const target = rebaseTarget(image, old);
    const isPlain = plainHttp || (old.plainHttp && target.registry === old.registry);
    const config = { ...target, ...(isPlain !== old.plainHttp && { plainHttp: isPlain }) };
    const source = followedImage(config);
    const payload = await resolveImage(session, {
      source: `docker://${source}`,
      plainHttp,
      signature,
      bundle,
    });
    const lists = readLists(files);
    const asks = !keeps && !removes && old.iPkgMngStatus === 1 && lists.add.length > 0;
    const drops =
      removes ||
      (asks && (await confirm(`Drop the added packages (${lists.add.join(", ")})?`, invocation.signal)));
    const packages = drops && lists.add.length > 0 ? { ...lists, add: [] } : undefined;
    const isSame = payload.digest === state.roots[present]?.digest && !packages;
    if (!args["rebase-only"] && !isSame) {
      return transact({ payload, config, packages });
    }
    if (args["dry-run"]) {
      return `Would follow ${source}`;
    }
    amendConfig(files, config);
    if (packages) {
      writeLists(files, packages);
    }
    return `The system now follows ${source}`;
  });
}
