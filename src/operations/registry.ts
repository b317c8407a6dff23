import { InstallerError } from "../core/errors.ts";
import type { Operation, PostOperation, SetupOperation } from "./operation.ts";
import { adduser } from "./post-install/adduser.ts";
import {
  grubAddScript,
  grubDefaultConfig,
  grubMkconfig,
  grubRemoveScript,
} from "./post-install/grub/config.ts";
import { grubInstall } from "./post-install/grub/install.ts";
import { hostname } from "./post-install/hostname.ts";
import { keyboard } from "./post-install/keyboard.ts";
import { locale } from "./post-install/locale.ts";
import { luksKeyfile, luksRecoveryKey } from "./post-install/luks-keys.ts";
import { pkgremove } from "./post-install/pkgremove.ts";
import { shell } from "./post-install/shell.ts";
import { swapfile } from "./post-install/swapfile.ts";
import { swapon } from "./post-install/swapon.ts";
import { timezone } from "./post-install/timezone.ts";
import { format, luksFormat, lvmFormat, lvmLuksFormat, setlabel } from "./setup/format.ts";
import { label } from "./setup/label.ts";
import { lvcreate, lvcreateThin, lvremove, lvrename, makeThinPool } from "./setup/logical-volumes.ts";
import { mkpart } from "./setup/mkpart.ts";
import { luksOpen, vgactivate } from "./setup/opening.ts";
import { namepart, rm, setflag } from "./setup/partitions.ts";
import { pvcreate, pvremove, pvresize } from "./setup/physical-volumes.ts";
import { raidCreate } from "./setup/raid.ts";
import { resizepart } from "./setup/resizepart.ts";
import { vgcreate, vgextend, vgreduce, vgremove, vgrename } from "./setup/volume-groups.ts";

/** RECIPE.md and the schemas list them in this order. */
const OPERATIONS: readonly Operation[] = [
  label,
  mkpart,
  rm,
  resizepart,
  namepart,
  setlabel,
  setflag,
  format,
  luksFormat,
  pvcreate,
  pvresize,
  pvremove,
  vgcreate,
  vgrename,
  vgextend,
  vgreduce,
  vgremove,
  lvcreate,
  lvrename,
  lvremove,
  makeThinPool,
  lvcreateThin,
  lvmFormat,
  lvmLuksFormat,
  luksOpen,
  vgactivate,
  raidCreate,

  adduser,
  timezone,
  shell,
  pkgremove,
  hostname,
  locale,
  swapon,
  keyboard,
  grubInstall,
  grubDefaultConfig,
  grubAddScript,
  grubRemoveScript,
  grubMkconfig,
  swapfile,
  luksKeyfile,
  luksRecoveryKey,
];

/** What messages call the source of an operation that no plugin declared. */
export const BUILT_IN_ORIGIN = "the installer itself";

/** The operations that recipes may use, by phase and name. */
export class Registry {
  readonly setup = new Map<string, SetupOperation>();
  readonly postInstallation = new Map<string, PostOperation>();

  /** Who declared each operation, by its name. */
  readonly #origins = new Map<string, string>();

  constructor() {
    for (const operation of OPERATIONS) {
      this.add(operation, BUILT_IN_ORIGIN);
    }
  }

  get all(): Operation[] {
    return [...this.setup.values(), ...this.postInstallation.values()];
  }

  add(operation: Operation, origin: string): void {
    const { name } = operation;
    const earlierOrigin = this.#origins.get(name);
    if (earlierOrigin) {
      const message = `${origin} declares the operation "${name}", which ${earlierOrigin} has already`;
      throw new InstallerError("recipe", message, { hint: "give it another name" });
    }

    this.#origins.set(name, origin);
    if (operation.phase === "setup") {
      this.setup.set(name, operation);
    } else {
      this.postInstallation.set(name, operation);
    }
  }
}

export function builtInSetupOperation(name: string): SetupOperation {
  const operation = new Registry().setup.get(name);
  if (!operation) {
    throw new InstallerError("recipe", `there is no built-in setup operation ${JSON.stringify(name)}`);
  }
  return operation;
}
