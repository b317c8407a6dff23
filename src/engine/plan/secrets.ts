import { InstallerError } from "../../core/errors.ts";
import { innermost } from "../../disk-model/model.ts";
import type { Recipe } from "../../recipe/recipe.ts";
import { BlockDevice } from "../../system/block/device.ts";
import { testPassphrase } from "../../system/block/luks.ts";
import type { Host } from "../../system/exec/host.ts";
import { hasTool } from "../../system/exec/tools.ts";
import type { PlannedMount } from "./mountpoints.ts";
import type { PlanProblems } from "./problems.ts";

/** Loads every secret, so that none is missed halfway, and from here on keeps them out of all output. */
export async function loadSecrets(host: Host, recipe: Recipe, problems: PlanProblems): Promise<void> {
  const loaded = [];
  for (const { secret, where } of recipe.secrets) {
    if ((await problems.check(where, () => secret.load(host.signal))) !== undefined) {
      loaded.push(secret);
    }
  }
  for (const secret of loaded) {
    host.conceal(secret);
  }
  // Again, now that the secrets in files and variables are known.
  for (const { operation, params, where } of [...recipe.setup, ...recipe.postInstallation]) {
    for (const { parameter, message, warning } of operation.check?.(params) ?? []) {
      if (!warning) {
        problems.refuse(`${where}, parameter ${parameter}`, new InstallerError("recipe", message));
      }
    }
  }
}

/** Tries the passphrases of the LUKS volumes that the recipe keeps. */
export async function tryPassphrases(
  host: Host,
  recipe: Recipe,
  mounts: readonly PlannedMount[],
  problems: PlanProblems,
): Promise<void> {
  for (const { block, where } of problems.errors.length === 0 && hasTool("cryptsetup") ? mounts : []) {
    const password = recipe.mountpoints.find((mountpoint) => mountpoint.where === where)?.password;
    const device = BlockDevice.find(block.id);
    if (!password || !device || innermost(block) || (await testPassphrase(host, device, password))) {
      continue;
    }
    problems.refuse(where, new InstallerError("recipe", `the passphrase does not open ${block.id}`));
  }
}
