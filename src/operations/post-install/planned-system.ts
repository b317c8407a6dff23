// A step's target as the plan expects to find it: the image, with what earlier steps declare that they change.

import { InstallerError } from "../../core/errors.ts";
import { isWithin } from "../../core/paths.ts";
import type { SystemView } from "../../distro/services/manager.ts";
import type { SystemFiles } from "../../sources/index/system-files.ts";
import { becomesAbLater, earlierEffects, rootsOf } from "../other-steps.ts";
import type { PostPlanContext } from "../planning.ts";
import type { PostEffects } from "../post-effects.ts";
import { type Group, parseGroups, parsePasswd, type User } from "./accounts.ts";

export interface Accounts {
  readonly users: readonly User[];
  readonly groups: readonly Group[];
  /** False if the image's own users are not known, so that `users` has only those of earlier steps. */
  readonly hasAllUsers: boolean;
  readonly hasAllGroups: boolean;
}

export class PlannedSystem implements SystemView {
  readonly image: SystemFiles | undefined;
  readonly #effects: readonly PostEffects[];

  constructor(image: SystemFiles | undefined, effects: readonly PostEffects[]) {
    this.image = image;
    this.#effects = effects;
  }

  /** The files that earlier steps write. */
  get written(): string[] {
    return this.#effects.flatMap(({ writesFiles = [] }) => writesFiles);
  }

  has(path: string): boolean {
    return this.written.some((file) => isWithin(file, path)) || (this.image?.has(path) ?? false);
  }

  hasCommand(name: string): boolean {
    return this.image?.hasCommand(name) ?? false;
  }

  /** Whether the last step to name a service enables it. Undefined if no step names it. */
  enables(isService: (name: string) => boolean): boolean | undefined {
    const last = this.#effects.findLast(({ enablesServices = [], disablesServices = [] }) =>
      [...enablesServices, ...disablesServices].some(isService),
    );
    return last && (last.enablesServices?.some(isService) ?? false);
  }

  async accounts(): Promise<Accounts> {
    let users = parsePasswd(await this.#readUnlessRewritten("/etc/passwd"));
    let groups = parseGroups(await this.#readUnlessRewritten("/etc/group"));
    const known = { hasAllUsers: users.length > 0, hasAllGroups: groups.length > 0 };

    for (const { addsUsers = [], removesUsers = [] } of this.#effects) {
      for (const name of removesUsers) {
        const gid = users.find((user) => user.name === name)?.gid;
        users = users.filter((user) => user.name !== name);
        // userdel also removes the user's own group, unless that is the primary group of another user.
        if (gid === undefined || !users.some((user) => user.gid === gid)) {
          groups = groups.filter((group) => group.name !== name || group.gid !== gid);
        }
      }
      for (const { name, uid, gid } of addsUsers) {
        users.push({ name, uid: uid?.toString(), gid: gid?.toString() });
        if (gid === undefined || !groups.some((group) => group.gid === String(gid))) {
          groups.push({ name, gid: gid?.toString() });
        }
      }
    }
    return { users, groups, ...known };
  }

  async #readUnlessRewritten(path: string): Promise<string | undefined> {
    return this.written.includes(path) ? undefined : this.image?.read(path);
  }
}

type Problems = readonly (InstallerError | undefined)[];

/** Passes what `check` finds in any root of the step to `refuseOrWarn`. A problem of both roots is passed once. */
export async function checkEachRoot(
  context: PostPlanContext<unknown>,
  check: (system: PlannedSystem) => Promise<Problems> | Problems,
): Promise<void> {
  const byMessage = new Map<string, InstallerError>();
  for (const root of rootsOf(context)) {
    for (const problem of await check(new PlannedSystem(context.system, earlierEffects(context, root)))) {
      if (problem) {
        byMessage.set(problem.message, problem);
      }
    }
  }
  for (const problem of byMessage.values()) {
    context.refuseOrWarn(problem);
  }
}

/** Throws for a step whose work a later step would discard. */
export function checkOutlastsAbSetup(context: PostPlanContext<unknown>): void {
  if (context.chroot && context.root === "b" && becomesAbLater(context)) {
    throw new InstallerError("recipe", "ab-setup would replace what this step does to root B with root A's", {
      hint: "put the step after ab-setup",
    });
  }
}

export function noSuchUser(name: string): InstallerError {
  return new InstallerError("recipe", `the system has no user ${name}`, {
    hint: "check the name, and that any adduser step for it comes earlier and has the same root",
  });
}

/** The problem with a user who is certainly missing. */
export function missingUser({ users, hasAllUsers }: Accounts, name: string): InstallerError | undefined {
  return hasAllUsers && !users.some((user) => user.name === name) ? noSuchUser(name) : undefined;
}
