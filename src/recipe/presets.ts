import type { PresetChoices } from "../bootloaders/bootloader.ts";
import { chrootStep } from "../bootloaders/bootloader.ts";
import { DEFAULT_BOOTLOADER } from "../bootloaders/registry.ts";
import { InstallerError } from "../core/errors.ts";
import type { JsonObject } from "../core/json.ts";
import { formatBytes, GiB, MiB } from "../core/sizes.ts";
import { listOf, nearest } from "../core/suggest.ts";

export interface Choices {
  readonly disk: { readonly path: string } | { readonly image: string; readonly size: number | string };
  readonly bytes: number;
  readonly installation: { readonly method: string; readonly source: string };
  readonly firmware: "bios" | "efi";
  /** Boot through the firmware's fallback path, and add no entry to this machine's. */
  readonly removable: boolean;
  readonly encrypt: boolean;
  readonly hostname: string;
  readonly user?: string;
  readonly kernelArguments?: string;
}

export const PASSPHRASE = { env: "DISK_PASSPHRASE" } as const;
export const PASSWORD = { env: "USER_PASSWORD" } as const;

const DISK = "@main";
/** In MiB, like all sizes here. */
const LARGEST_ROOT = 32 * 1024;

/** Collects the steps and mountpoints of one disk, from its start onwards. */
class Draft {
  readonly setup: JsonObject[] = [{ disk: DISK, operation: "label", params: ["gpt"] }];
  readonly mountpoints: { partition: string; target: string }[] = [];
  readonly #size: number;
  #position = 1;
  #count = 0;

  constructor(bytes: number) {
    // The last MiB holds the backup table.
    this.#size = Math.floor(bytes / MiB) - 1;
  }

  get free(): number {
    return this.#size - this.#position;
  }

  /** Without a `size`, it takes the rest. */
  partition(
    name: string,
    filesystem: string,
    { size, flag, target }: { size?: number; flag?: string; target?: string },
  ): string {
    const start = this.#position;
    this.#position += size ?? this.free;
    const password = filesystem.startsWith("luks-") ? [PASSPHRASE] : [];
    const params = [name, filesystem, start, size ? this.#position : -1, ...password];
    const partition = `${DISK}:${++this.#count}`;
    this.setup.push({ disk: DISK, operation: "mkpart", params });
    if (flag) {
      this.setup.push({ disk: DISK, operation: "setflag", params: [this.#count, flag, true] });
    }
    if (target) {
      this.mountpoints.push({ partition, target });
    }
    return partition;
  }

  boot(name = "boot"): void {
    this.partition(name, "ext4", { size: this.#size < 16 * 1024 ? 512 : 1024, target: "/boot" });
  }

  lvm(operation: string, ...params: unknown[]): void {
    this.setup.push({ operation, params });
  }

  /** Gives the rest of the disk to a volume group, with two roots in a thin pool. */
  thinRoots(group: string, labels: readonly [string, string]): void {
    const pool = share(this.free, 0.6, 2 * LARGEST_ROOT);
    const device = this.partition("lvm", "none", {});
    this.lvm("pvcreate", device);
    this.lvm("vgcreate", group, [device]);
    this.lvm("lvcreate", "roots", group, "linear", pool);
    this.lvm("lvcreate", "roots-meta", group, "linear", 128);
    this.lvm("make-thin-pool", `${group}/roots`, `${group}/roots-meta`);
    for (const [index, name] of ["root-a", "root-b"].entries()) {
      this.lvm("lvcreate-thin", name, group, pool, "roots");
      this.lvm("lvm-format", `${group}/${name}`, "btrfs", labels[index]);
      this.mountpoints.push({ partition: `/dev/${group}/${name}`, target: "/" });
    }
  }

  /** Not all that is left of the group, since a pool that fills up must be able to grow. */
  dataVolume(group: string, name: string, label: string, encrypt: boolean): void {
    this.lvm("lvcreate", name, group, "linear", "90%FREE");
    if (encrypt) {
      this.lvm("lvm-luks-format", `${group}/${name}`, "btrfs", PASSPHRASE, label);
    } else {
      this.lvm("lvm-format", `${group}/${name}`, "btrfs", label);
    }
    this.mountpoints.push({ partition: `/dev/${group}/${name}`, target: `/${name}` });
  }
}

const share = (free: number, part: number, most: number): number =>
  Math.min(most, Math.floor((free * part) / 64) * 64);

interface Preset {
  readonly leastGiB: number;
  readonly isAb?: true;
  lay(draft: Draft, choices: Choices): void;
}

const PRESETS: Readonly<Record<string, Preset>> = {
  single: {
    leastGiB: 2,
    lay(draft, { encrypt }) {
      if (encrypt) {
        draft.boot();
      }
      draft.partition("root", encrypt ? "luks-ext4" : "ext4", { target: "/" });
    },
  },
  "two-roots": {
    leastGiB: 5,
    lay(draft, { encrypt }) {
      draft.boot();
      const size = share(draft.free, 0.35, LARGEST_ROOT);
      for (const name of ["root-a", "root-b"]) {
        draft.partition(name, "btrfs", { size, target: "/" });
      }
      draft.partition("home", encrypt ? "luks-ext4" : "ext4", { target: "/home" });
    },
  },
  "thin-encrypted": {
    leastGiB: 6,
    lay(draft) {
      draft.boot();
      draft.thinRoots("system", ["root-a", "root-b"]);
      draft.dataVolume("system", "home", "home", true);
    },
  },
  ab: {
    leastGiB: 5,
    isAb: true,
    lay(draft, { encrypt }) {
      draft.boot("vos-boot");
      const size = share(draft.free, 0.3, LARGEST_ROOT);
      for (const name of ["vos-a", "vos-b"]) {
        draft.partition(name, "btrfs", { size, target: "/" });
      }
      draft.partition("vos-var", encrypt ? "luks-btrfs" : "btrfs", { target: "/var" });
    },
  },
  "ab-thin": {
    leastGiB: 6,
    isAb: true,
    lay(draft, { encrypt }) {
      draft.boot("vos-boot");
      draft.thinRoots("vos-root", ["vos-a", "vos-b"]);
      draft.dataVolume("vos-root", "var", "vos-var", encrypt);
    },
  },
};

export function checkPreset(name: string): Preset {
  const preset = Object.hasOwn(PRESETS, name) ? PRESETS[name] : undefined;
  if (preset) {
    return preset;
  }
  const close = nearest(name, Object.keys(PRESETS));
  throw new InstallerError(
    "usage",
    `there is no preset ${JSON.stringify(name)}; there are ${listOf(Object.keys(PRESETS), "and")}`,
    {
      hint: close && `did you mean "${close}"?`,
    },
  );
}

export function recipeFromPreset(name: string, choices: Choices): JsonObject {
  const { leastGiB, isAb, lay } = checkPreset(name);
  const { bytes, firmware } = choices;
  if (bytes < leastGiB * GiB) {
    throw new InstallerError(
      "machine",
      `the preset ${name} needs ${leastGiB} GiB, and the disk has ${formatBytes(bytes)}`,
    );
  }
  const draft = new Draft(bytes);
  // 260 MiB is the least FAT32 on 4096-byte sectors.
  const esp = { size: bytes < 16 * GiB ? 300 : 512, flag: "esp", target: "/boot/efi" };
  if (firmware === "efi") {
    draft.partition("EFI", "fat32", esp);
  } else {
    const { name: partitionName, sizeMiB, flag } = DEFAULT_BOOTLOADER.biosPartition;
    draft.partition(partitionName, "none", { size: sizeMiB, flag });
  }
  lay(draft, choices);
  const hasTwoRoots = draft.mountpoints.filter(({ target }) => target === "/").length > 1;
  const plainRoots = hasTwoRoots ? "two" : "one";
  return {
    disks: { main: choices.disk },
    setup: draft.setup,
    mountpoints: draft.mountpoints.toSorted((a, b) => a.target.length - b.target.length),
    installation: choices.installation,
    postInstallation: configuration(choices, isAb ? "ab" : plainRoots),
  };
}

function configuration(choices: Choices, roots: PresetChoices["roots"]): JsonObject[] {
  const { hostname, user, kernelArguments, firmware, removable } = choices;
  // ab-setup gives root B the /etc of root A by itself.
  const eachRoot = roots === "two" ? "both" : undefined;
  const esp = firmware === "efi" ? `${DISK}:1` : undefined;
  return [
    chrootStep(eachRoot, "hostname", hostname),
    ...(user ? [chrootStep(eachRoot, "adduser", user, user, ["sudo"], PASSWORD)] : []),
    ...DEFAULT_BOOTLOADER.presetSteps({ disk: DISK, firmware, esp, removable, kernelArguments, roots }),
    ...(roots === "ab" ? [chrootStep(undefined, "ab-setup")] : []),
  ];
}
