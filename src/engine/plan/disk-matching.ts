import { InstallerError } from "../../core/errors.ts";
import { formatBytes, toBytes } from "../../core/sizes.ts";
import type { Disk, Recipe } from "../../recipe/recipe.ts";
import { kindForMethod, localPathOf } from "../../sources/registry.ts";
import { BlockDevice } from "../../system/block/device.ts";
import { type Hardware, listDisks } from "../../system/block/hardware.ts";
import { devicesUnder, systemMountOn } from "../../system/block/holders.ts";
import { isSwapping } from "../../system/block/swap.ts";
import { useOf } from "../probe/device-use.ts";
import type { PlanProblems } from "./problems.ts";

type Match = NonNullable<Disk["match"]>;
type Candidate = { device: BlockDevice; hardware: Hardware };

/** Disks that are sold as one size differ by a little. */
const SIZE_TOLERANCE = 0.01;

/** The recipe's disks, with a `path` for each `match`. They choose in order, each among those that are left. */
export async function matchDisks(
  { disks, devices, setup, installation }: Recipe,
  problems: PlanProblems,
): Promise<Recipe["disks"]> {
  if (![...disks.values()].some(({ match }) => match)) {
    return disks;
  }
  const sourcePath = installation && localPathOf(kindForMethod(installation.method), installation.source);
  const underSource = sourcePath ? devicesUnder(sourcePath).map(({ name }) => name) : [];
  const paths = [
    ...[...disks.values()].map(({ path }) => path),
    ...setup.map(({ disk }) => disk),
    ...devices,
  ];
  // A label may be one that the recipe gives, and that an earlier run left on the disk to be picked.
  const taken = new Set(
    paths.map(
      (path) =>
        path?.startsWith("/") &&
        !/^\/dev\/disk\/by-(part)?label\//.test(path) &&
        BlockDevice.find(path)?.disk.name,
    ),
  );
  const usable = (await listDisks()).filter(
    ({ device, hardware }) =>
      !hardware.readOnly &&
      !systemMountOn(device) &&
      !device.stack.some(({ name }) => underSource.includes(name)),
  );
  const resolved = new Map(disks);
  for (const [name, disk] of disks) {
    const { match, where } = disk;
    if (!match) {
      continue;
    }
    resolved.delete(name);
    await problems.change(where, () => {
      const { device } = choose(
        match,
        usable.filter((candidate) => !taken.has(candidate.device.name)),
      );
      checkIdle(device);
      taken.add(device.name);
      resolved.set(name, { ...disk, path: device.path });
    });
  }
  return resolved;
}

/** Passing it over would pick another disk than the one that was meant. */
function checkIdle({ path, stack }: BlockDevice): void {
  for (const layer of stack) {
    const target = useOf(layer).mounted?.target;
    if (target === undefined && !isSwapping(layer.path)) {
      continue;
    }
    throw new InstallerError(
      "machine",
      `${path} matches, and this machine uses it ${target === undefined ? "as swap" : `for ${target}`}`,
      {
        hint: `${target === undefined ? `swapoff ${layer.path}` : `umount ${target}`}, or name the disk by its "path"`,
      },
    );
  }
}

function choose(match: Match, free: readonly Candidate[]): Candidate {
  const found = free.filter((candidate) => fits(match, candidate));
  if (match.choose === "smallest" || match.choose === "largest") {
    found.sort((a, b) => (a.device.bytes - b.device.bytes) * (match.choose === "smallest" ? 1 : -1));
  }
  const [first, second] = found;
  if (first && (!second || match.choose)) {
    return first;
  }
  const described = (candidates: readonly Candidate[]): string =>
    candidates
      .map(
        ({ device, hardware: { model, serial, transport } }) =>
          `${device.path} (${[formatBytes(device.bytes), model, serial, transport].filter(Boolean).join(", ")})`,
      )
      .join("; ");
  if (first) {
    throw new InstallerError("machine", `${found.length} disks match: ${described(found)}`, {
      hint: 'narrow it down, or add "choose"',
    });
  }
  throw new InstallerError(
    "machine",
    `no disk matches; those that are free are: ${described(free) || "none"}`,
  );
}

function fits(
  { size, minSize, maxSize, model, serial, transport, rotational, removable }: Match,
  { device: { bytes }, hardware }: Candidate,
): boolean {
  const isLike = (pattern: string | undefined, text: string | null): boolean =>
    pattern === undefined ||
    (text !== null &&
      new RegExp(
        `^${pattern
          .split("*")
          .map((part) => part.replace(/[^\w ]/g, "\\$&"))
          .join(".*")}$`,
        "is",
      ).test(text));
  // A stick, a loop device or an array is taken only when it is asked for.
  const isAskedFor = transport !== undefined || serial !== undefined;
  return (
    (size === undefined || Math.abs(bytes - toBytes(size)) <= toBytes(size) * SIZE_TOLERANCE) &&
    bytes >= toBytes(minSize ?? 0) &&
    (maxSize === undefined || bytes <= toBytes(maxSize)) &&
    isLike(model, hardware.model) &&
    isLike(serial, hardware.serial) &&
    isLike(transport, hardware.transport) &&
    (rotational ?? hardware.rotational) === hardware.rotational &&
    (removable ?? (isAskedFor && hardware.removable)) === hardware.removable &&
    (isAskedFor || !["loop", "raid"].includes(hardware.transport ?? ""))
  );
}
