import { existsSync, mkdirSync, mkdtempSync, readdirSync, rmdirSync } from "node:fs";
import { join } from "node:path";
import { ignoring } from "../../core/errors.ts";
import type { Host } from "../exec/host.ts";
import { LONG_TIMEOUT } from "../exec/run.ts";
import { mountsWithin, unmountAll } from "./mounts.ts";

// Mounts that last until the run, or the `withCleanupScope` around them, ends.

/** `what` is mount's arguments before the folder, which is made and removed if it is missing. */
export async function mountScoped(host: Host, what: readonly string[], folder: string): Promise<string> {
  const isNew = mkdirSync(folder, { recursive: true }) !== undefined;
  const before = new Set(mountsWithin(folder).map(({ id }) => id));
  host.cleanup.defer(`unmount ${folder}`, async () => {
    await unmountAll(host, () => mountsWithin(folder).filter(({ id }) => !before.has(id)));
    if (isNew) {
      ignoring(["ENOENT", "ENOTEMPTY", "EBUSY"], () => rmdirSync(folder));
    }
  });
  await host.run(["mount", "--make-private", ...what, folder], {
    name: `mounting ${folder}`,
    seconds: LONG_TIMEOUT,
  });
  return folder;
}

/** Shows one filesystem without what is mounted inside it. */
export function bindScoped(host: Host, source: string, folder: string): Promise<string> {
  return mountScoped(host, ["--bind", source], folder);
}

/** mount's arguments for an overlay of `layers`, topmost first. With a `work` folder the first takes the writes. */
export function overlayArguments(layers: readonly string[], work?: string): string[] {
  const [upper = "", ...lower] = layers;
  if (work) {
    for (const folder of [upper, work]) {
      mkdirSync(folder, { recursive: true, mode: 0o755 });
    }
  }
  const folders = work
    ? `lowerdir=${lower.join(":")},upperdir=${upper},workdir=${work}`
    : `ro,lowerdir=${layers.join(":")}`;
  // Either would tie the upper folder to one lower one, and ours changes with each image.
  return ["-t", "overlay", "-o", `${folders},index=off,metacopy=off`, "overlay"];
}

/** Its folders start with the ID of the process that made them, since a plan holds no lock. */
const ASIDE = "/run/installer/aside";

/** On a folder of its own, for a short job. */
export function mountTemporarily(host: Host, what: readonly string[]): Promise<string> {
  mkdirSync(ASIDE, { recursive: true });
  const folder = mkdtempSync(join(ASIDE, `${process.pid}-`));
  host.cleanup.defer(`remove ${folder}`, () => rmdirSync(folder));
  return mountScoped(host, what, folder);
}

/** Unmounts what a run that was killed had mounted aside. */
export async function unmountStaleTemporaryMounts(host: Host): Promise<void> {
  for (const name of ignoring(["ENOENT"], () => readdirSync(ASIDE)) ?? []) {
    if (existsSync(`/proc/${Number.parseInt(name, 10)}`)) {
      continue;
    }
    await unmountAll(host, () => mountsWithin(join(ASIDE, name)));
    ignoring(["ENOENT", "ENOTEMPTY", "EBUSY"], () => rmdirSync(join(ASIDE, name)));
  }
}
