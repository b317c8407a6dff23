import { InstallerError } from "../../core/errors.ts";
import { innermost } from "../../disk-model/model.ts";
import type { Recipe } from "../../recipe/recipe.ts";
import { BlockDevice } from "../../system/block/device.ts";
import { testPassphrase } from "../../system/block/luks.ts";
import type { Host } from "../../system/exec/host.ts";
import { hasTool } from "../../system/exec/tools.ts";
import type { PlannedMount } from "./mountpoints.ts";
import type { PlanProblems } from "./problems.ts";

/** Loads every secret, so that none turns out to be missing mid-install, and hides them in all later output. */
export async function loadSecrets(host: Host, recipe: Recipe, problems: PlanProblems): Promise<void> {
  const loaded = [];
  for (const { secret, where } of recipe.secrets) {
    const result = await problems.check(where, () => secret.load(host.signal));
    if (result !== undefined) {
      loaded.push(secret);
    }
  }
  for (const secret of loaded) {
    host.conceal(secret);
  }

  // Repeat the parameter checks: secrets from files and variables are loaded only now.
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
  if (problems.errors.length > 0 || !hasTool("cryptsetup")) {
    return;
  }
  for (const { block, where } of mounts) {
    const password = recipe.mountpoints.find((mountpoint) => mountpoint.where === where)?.password;
    const device = BlockDevice.find(block.id);
    const isLocked = !innermost(block);
    if (password && device && isLocked && !(await testPassphrase(host, device, password))) {
      problems.refuse(where, new InstallerError("recipe", `the passphrase does not open ${block.id}`));
    }
  }
}
