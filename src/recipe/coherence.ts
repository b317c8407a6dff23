import { resolve } from "node:path";
import { asInstallerError, InstallerError } from "../core/errors.ts";
import { isUrl, urlFault } from "../net/options.ts";
import { DISK_NAME } from "../operations/parameters.ts";
import { kindForMethod } from "../sources/registry.ts";
import { didYouMean, show } from "./expectation.ts";
import { type Findings, type Place, within } from "./findings.ts";
import {
  type Disk,
  diskVariable,
  type Installation,
  type Mountpoint,
  type PostStep,
  parseDiskReference,
} from "./recipe.ts";
import type { Placed } from "./steps.ts";

// Rules that span several parts of a recipe. A part may lack the members that were invalid.

export function checkDisks(
  findings: Findings,
  disks: ReadonlyMap<string, Placed<Disk>>,
  intact: (disk: Disk) => boolean,
): void {
  const variables = new Map<string, string>();
  const places = new Map<string, string>();
  for (const [name, disk] of disks) {
    const { place, image, path, size, match } = disk;
    const twin = variables.get(diskVariable(name));
    const location = resolve(image ?? path ?? "");
    const alias = places.get(location);
    if (!new RegExp(`^${DISK_NAME}$`).test(name)) {
      findings.error(place, "a disk's name starts with a letter, and has only letters, digits, _ and -");
    } else if (twin) {
      findings.error(place, `this and the disk "${twin}" would both be $${diskVariable(name)}`);
    }
    variables.set(diskVariable(name), name);
    if (!intact(disk)) {
      continue;
    }
    if ([image, path, match].filter((given) => given !== undefined).length !== 1) {
      findings.error(place, 'expected either "image" or "path", or else "match"');
    } else if (image === undefined && size !== undefined) {
      findings.error(place, 'only an "image" has a "size"');
    } else if (match) {
    } else if (alias) {
      findings.error(place, `this is the same as the disk "${alias}"`);
    } else {
      places.set(location, name);
    }
  }
}

export function checkDiskReferences(
  findings: Findings,
  uses: readonly { text: string; place: Place }[],
  names: readonly string[],
): void {
  for (const { text, place } of uses) {
    const name = parseDiskReference(text)?.name;
    if (name === undefined || names.includes(name)) {
      continue;
    }
    findings.error(place, `"disks" has no ${show(name)}`, didYouMean(name, names));
  }
}

export function checkMountpoints(findings: Findings, mountpoints: readonly Placed<Mountpoint>[]): void {
  const targets = new Map<string, number>();
  const partitions = new Set<string>();
  for (const { partition, target, place, subvolume = "" } of mountpoints) {
    const key = `${partition}\n${subvolume.replace(/^\//, "")}`;
    const count = (targets.get(target) ?? 0) + 1;
    if (target === "/" && count > 2) {
      findings.error(place, "there are already two roots");
    }
    if (target !== "/" && count > 1) {
      findings.error(place, `${show(target)} is already a mountpoint`);
    }
    if (partitions.has(key)) {
      findings.error(place, `${show(partition)} is already mounted elsewhere`);
    }
    targets.set(target, count);
    partitions.add(key);
  }
}

export function checkSource(
  findings: Findings,
  { method, source, plainHttp, delta, place }: Placed<Partial<Installation>>,
): void {
  const kind = method === undefined ? undefined : kindForMethod(method);
  reporting(findings, within(place, place.offset, "delta"), () => {
    if (delta !== undefined && kind && !kind.referenceOf) {
      throw new InstallerError("recipe", 'a delta applies only with the method "oci"');
    }
  });
  if (source === undefined) {
    return;
  }
  reporting(findings, within(place, place.offset, "source"), () => {
    if (kind) {
      kind.checkName(source, plainHttp);
    } else if (isUrl(source)) {
      checkUrl(source, plainHttp);
    }
  });
}

function checkUrl(text: string, plainHttp: boolean | undefined): void {
  const fault = urlFault(text, plainHttp);
  if (fault) {
    throw new InstallerError("recipe", fault.message, fault);
  }
}

/** A `verify` that checks less than it seems to is worse than none. */
export function checkVerify(
  findings: Findings,
  { verify, plainHttp, place }: Placed<Partial<Installation>>,
): void {
  if (!verify) {
    return;
  }
  const here = within(place, place.offset, "verify");
  const { sha256, key, identity, issuer, signature, bundle, trustedRoot } = verify;
  if (key ? identity || issuer : !identity !== !issuer || !(identity || sha256)) {
    findings.error(here, 'expected "sha256", or "key", or "identity" with "issuer"');
  } else if (!key && !identity && (signature || bundle || trustedRoot)) {
    findings.error(here, 'a signature is checked only with "key", or "identity" and "issuer"');
  }
  if (signature && bundle) {
    findings.error(here, 'expected either "signature" or "bundle"');
  }
  reporting(findings, here, () => {
    for (const text of [signature, bundle]) {
      if (text && isUrl(text)) {
        checkUrl(text, plainHttp);
      }
    }
  });
}

function reporting(findings: Findings, place: Place, check: () => void): void {
  try {
    check();
  } catch (error) {
    const { message, hint } = asInstallerError(error);
    findings.error(place, message, hint);
  }
}

export function checkRoots(
  findings: Findings,
  rootCount: number,
  installation: Placed<Partial<Installation>>,
  steps: readonly Placed<PostStep>[],
): void {
  const { place, roots } = installation;
  if (rootCount === 0) {
    findings.error(place, 'there is nowhere to install to: no mountpoint has the target "/"');
  }
  if (rootCount === 1 && roots === "both") {
    findings.error(place, '"roots" is "both", but only one mountpoint has the target "/"');
  }
  for (const step of steps) {
    if (step.root !== "a" && !step.chroot) {
      findings.error(
        step.place,
        `"root" is "${step.root}", but the step acts on the host`,
        'add "chroot": true',
      );
    } else if (step.root === "b" && (rootCount === 1 || roots === "a")) {
      findings.error(
        step.place,
        `"root" is "b", but ${roots === "a" ? "only root A is filled" : "there is only one root"}`,
      );
    }
  }
}
