import { type PackageLists, readLists, writeLists } from "../../../ab/packages/lists.ts";
import { amendConfig, followedImage, LAYERING } from "../../../ab/state/config.ts";
import type { AbSystem } from "../../../ab/system/system.ts";
import { rebaseTarget, resolveImage } from "../../../ab/upgrade/update.ts";
import type { Invocation } from "../../command.ts";
import { confirm } from "./interaction.ts";
import type { FetchArguments, TransactionArguments } from "./options.ts";
import { changeSystem } from "./system-access.ts";

interface RebaseArguments extends TransactionArguments, FetchArguments {
  readonly image: string;
  readonly "rebase-only": boolean | undefined;
  readonly "keep-packages": boolean | undefined;
  readonly "remove-packages": boolean | undefined;
}

export async function runRebase(args: RebaseArguments, invocation: Invocation): Promise<void> {
  const { "plain-http": plainHttp, signature, bundle } = args;
  await changeSystem(args, invocation, async (session, transact) => {
    const { files, config: oldConfig, state, present } = session.system;
    const target = rebaseTarget(args.image, oldConfig);
    // Plain HTTP stays allowed only while the registry stays the same.
    const usesPlainHttp = plainHttp || (oldConfig.plainHttp && target.registry === oldConfig.registry);
    const config = usesPlainHttp === oldConfig.plainHttp ? target : { ...target, plainHttp: usesPlainHttp };

    const image = followedImage(config);
    const payload = await resolveImage(session, {
      source: `docker://${image}`,
      plainHttp,
      signature,
      bundle,
    });
    const packages = await changedPackageLists(session.system, args, invocation.signal);

    const needsNewRoot = payload.digest !== state.roots[present]?.digest || packages !== undefined;
    if (needsNewRoot && !args["rebase-only"]) {
      return transact({ payload, config, packages });
    }
    if (args["dry-run"]) {
      return `Would follow ${image}`;
    }
    amendConfig(files, config);
    if (packages) {
      writeLists(files, packages);
    }
    return `The system now follows ${image}`;
  });
}

/** Returns the lists without the added packages if the user drops those, and undefined if the lists stay. */
async function changedPackageLists(
  { files, config }: AbSystem,
  args: RebaseArguments,
  signal: AbortSignal,
): Promise<PackageLists | undefined> {
  const lists = readLists(files);
  if (lists.add.length === 0 || args["keep-packages"]) {
    return undefined;
  }
  let drops = args["remove-packages"];
  if (!drops && config.iPkgMngStatus === LAYERING.enabled) {
    drops = await confirm(`Drop the added packages (${lists.add.join(", ")})?`, signal);
  }
  return drops ? { ...lists, add: [] } : undefined;
}
