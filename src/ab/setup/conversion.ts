import { existsSync, readFileSync, renameSync } from "node:fs";
import { resolve } from "node:path";
import { writeMenu } from "../../bootloaders/grub/ab-menu.ts";
import { installKernel, kernelFiles, menuTemplate } from "../../bootloaders/grub/root-entry.ts";
import { InstallerError } from "../../core/errors.ts";
import { objectIn } from "../../core/json.ts";
import { isUrl, shownSource } from "../../net/options.ts";
import { parseReference } from "../../oci/reference.ts";
import { ImageStorage } from "../../oci/storage.ts";
import type { InstalledSystem } from "../../operations/installed-system.ts";
import { STORAGE as INSTALL_STORAGE } from "../../sources/oci/staging.ts";
import { readSignature } from "../../system/block/signature.ts";
import { thinPoolUnder } from "../../system/block/thin-pool.ts";
import type { Volume } from "../../system/block/volume.ts";
import { Chroot } from "../../system/exec/chroot.ts";
import type { Host } from "../../system/exec/host.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { copyTree, removeTree } from "../../system/files/trees.ts";
import { RUN_FOLDER } from "../../system/host/lock.ts";
import { bindScoped, overlayArguments } from "../../system/mount/temporary-mounts.ts";
import { fileArtifact } from "../../trust/artifact.ts";
import { rootLineFor, setRootLine } from "../etc/fstab.ts";
import { mergeEtc } from "../etc/merge.ts";
import { recordIds } from "../etc/owners.ts";
import { writeBootFiles } from "../root/init-script.ts";
import { seedVar, shapeRoot } from "../root/layout.ts";
import { ensureInstaller } from "../root/self-copy.ts";
import { amendConfig, type Config, readConfig, type VerifyPolicy } from "../state/config.ts";
import { splitKargs } from "../state/kargs.ts";
import {
  DPKG,
  IMAGE_CONFIG,
  KARGS,
  PRISTINE_ETC,
  pendingEtc,
  STATE,
  STORAGE,
  upperEtc,
  workEtc,
} from "../state/paths.ts";
import { type BootState, type RootRecord, type VolumeName, writeAbImage } from "../state/state.ts";

export interface SetupChoices {
  readonly image?: string;
  readonly kargs?: string;
  readonly healthTimeout?: number;
}

const APT = {
  iPkgMngPre: "apt-get update",
  iPkgMngAdd: "apt-get install -y",
  iPkgMngRm: "apt-get remove -y --autoremove",
  iPkgMngStatus: 1,
};

/** Turns a fresh install into an A/B system. Each root's /etc is left as an overlay, for the steps that follow. */
export async function setUpAb(host: Host, system: InstalledSystem, choices: SetupChoices): Promise<void> {
  const [a, b] = system.roots;
  const [varVolume, boot] = ["/var", "/boot"].map(
    (path) => system.shared.find(({ target }) => target === path)?.volume,
  );
  if (!a || !b || !varVolume || !boot) {
    throw new InstallerError("recipe", "it needs two roots, /boot and /var");
  }
  const name = async ({ device, uuid, luksUuid }: Volume): Promise<VolumeName> => ({
    label: (await readSignature(host, device.path))?.label ?? "",
    uuid: luksUuid ?? uuid,
  });
  const bootName = await name(boot);
  const volumes = {
    a: await name(a.volume),
    b: await name(b.volume),
    var: await name(varVolume),
    boot: bootName,
    init: bootName,
  };
  const files = new RootFiles(a.path);
  const bootFiles = new RootFiles(files.locate("/boot"));
  const kargs = splitKargs(choices.kargs ?? (await kargsOfImage(host, files))).join(" ");
  await adoptStorage(host, files);
  const record = {
    ...(await describeImage(host, files, system, choices)),
    kargs,
    isProven: true,
    isOurs: true,
  };
  writeConfig(host, files, system, volumes, choices);
  files.write(KARGS, `${kargs}\n`);
  const { healthTimeout, updateGrubCmd } = readConfig(files);
  const template = await inChroot(host, a.path, (root) => menuTemplate(root, updateGrubCmd));

  const installedEtc = files.locateEntry(`${STATE}/installed-etc`);
  await removeTree(host, installedEtc);
  await copyTree(host, files.locate("/etc"), installedEtc);
  const filled = system.roots.filter((root) => root.filled);
  for (const { name: slot, path, volume } of filled) {
    const { label } = volumes[slot];
    await host.withCleanupScope(async () => {
      const root = new RootFiles(await bindScoped(host, path, `${RUN_FOLDER}/root`));
      await shapeRoot(
        host,
        root,
        system.shared.map(({ target }) => target),
      );
      await seedVar(host, root, files.locate("/var"));
      // What earlier steps put there is not the image's, and /var may be the only volume that is encrypted.
      for (const folder of ["/var/home", "/var/root", "/etc"]) {
        await removeTree(host, root.locateEntry(folder));
      }
      await copyTree(host, root.locate(PRISTINE_ETC), root.locateEntry("/etc"));
      if (files.exists(DPKG)) {
        await copyTree(host, files.locate(DPKG), root.locateEntry(DPKG));
      }
      if (!root.exists(IMAGE_CONFIG)) {
        root.write(IMAGE_CONFIG, "{}\n");
      }
      writeBootFiles(root, { label, var: varVolume, bootUuid: boot.uuid, healthTimeout });
      writeAbImage(root, record);
    });
    await mountEtc(host, files, new RootFiles(path), label, installedEtc);
    setRootLine(new RootFiles(path), rootLineFor(volume, new RootFiles(path)));
    await inChroot(host, path, (root) => ensureInstaller(host, root));
    await installKernel(host, files, bootFiles, {
      label,
      root: volume,
      kargs,
      initUuid: boot.uuid,
      template,
    });
  }
  recordIds(files, installedEtc);
  await removeTree(host, installedEtc);
  for (const file of kernelFiles(files.list("/boot"))) {
    files.remove(`/boot/${file}`);
  }
  const roots = Object.fromEntries(filled.map((root) => [root.name, record]));
  await writeMenu(host, bootFiles, { default: "a", volumes, roots, rejected: [] });
}

async function inChroot<T>(host: Host, path: string, action: (root: Chroot) => Promise<T>): Promise<T> {
  const chroot = new Chroot(host, path, {});
  return action(chroot).finally(() => host.uninterrupted(() => chroot.leave()));
}

/** Those that grub-mkconfig would have used. */
async function kargsOfImage(host: Host, files: RootFiles): Promise<string> {
  const script =
    'for f in /etc/default/grub /etc/default/grub.d/*.cfg; do [ ! -f "$f" ] || . "$f"; done >&2; printf "%s " "$GRUB_CMDLINE_LINUX" "$GRUB_CMDLINE_LINUX_DEFAULT"';
  return inChroot(host, files.root, async (root) => (await root.run(["sh", "-c", script])).stdout);
}

/** A /var that was kept may hold another system's images. */
async function adoptStorage(host: Host, files: RootFiles): Promise<void> {
  files.makeDirectory(STATE);
  if (!files.exists(INSTALL_STORAGE)) {
    return;
  }
  await removeTree(host, files.locateEntry(STORAGE));
  renameSync(files.locateEntry(INSTALL_STORAGE), files.locateEntry(STORAGE));
}

async function describeImage(
  host: Host,
  files: RootFiles,
  { installation: { method, source } }: InstalledSystem,
  { image }: SetupChoices,
): Promise<Omit<RootRecord, "isProven" | "isOurs">> {
  const isFile = method !== "oci" && !isUrl(source) && existsSync(source);
  const hash = isFile ? await fileArtifact(source, host.signal).digest("sha256") : undefined;
  const digest = hash
    ? `sha256:${hash.toString("hex")}`
    : method === "oci"
      ? (files.read("/.oci_digest") ?? "")
      : "";
  const { created } = objectIn(
    new ImageStorage(files.locate(STORAGE)).find(digest)?.configBytes.toString() ?? "",
  );
  return {
    digest,
    timestamp: new Date().toISOString(),
    image: (image ?? shownSource(source)).replace(/^docker:\/\//, ""),
    created: typeof created === "string" ? created : undefined,
  };
}

function writeConfig(
  host: Host,
  files: RootFiles,
  system: InstalledSystem,
  volumes: BootState["volumes"],
  choices: SetupChoices,
): void {
  const { method, source, plainHttp, verify } = system.installation;
  const followed = choices.image ?? (method === "oci" ? source : undefined);
  const reference = followed === undefined ? undefined : parseReference(followed);
  const varVolume = system.shared.find(({ target }) => target === "/var")?.volume;
  const changes: Partial<Config> = {
    ...(reference?.kind === "registry" && {
      registry: reference.registry,
      name: reference.repository,
      tag: reference.tag ?? "latest",
    }),
    ...(plainHttp && { plainHttp }),
    ...(!files.exists(IMAGE_CONFIG) && files.hasCommand("apt-get") && APT),
    partLabelA: volumes.a.label,
    partLabelB: volumes.b.label,
    partLabelVar: volumes.var.label,
    partLabelBoot: volumes.boot.label,
    ...(varVolume?.luksUuid && { PartCryptVar: `/dev/disk/by-uuid/${varVolume.luksUuid}` }),
    thinProvisioning: system.roots.some(({ volume }) => thinPoolUnder(volume.device)),
    thinInitVolume: volumes.init.label,
    ...(choices.healthTimeout !== undefined && { healthTimeout: choices.healthTimeout }),
    ...(verify && inheritPolicy(host, files, verify)),
  };
  amendConfig(files, changes);
}

/** A digest, and a signature's file, are about the one image; the signer holds for those to come. */
function inheritPolicy(
  host: Host,
  files: RootFiles,
  { key, identity, issuer, trustedRoot }: VerifyPolicy,
): Pick<Config, "verify"> {
  if (!key && !identity) {
    host.warn('"verify" names only a digest, so upgrades will not be verified');
    return {};
  }
  const copy = (from: string | undefined, to: string): string | undefined => {
    if (from) {
      files.write(to, readFileSync(resolve(from)));
    }
    return from && to;
  };
  return {
    verify: {
      key: copy(key, "/etc/abroot/verify.pub"),
      identity,
      issuer,
      trustedRoot: copy(trustedRoot, "/etc/abroot/trusted_root.json"),
    },
  };
}

/** Puts the overlay on a root's /etc, and into it all that the install has changed. It goes with the root's own mount. */
async function mountEtc(
  host: Host,
  system: RootFiles,
  root: RootFiles,
  label: string,
  installed: string,
): Promise<void> {
  const [upper = "", work = "", pending = ""] = [upperEtc, workEtc, pendingEtc].map((path) =>
    system.locateEntry(path(label)),
  );
  if (system.list(upperEtc(label)).length > 0) {
    const kept = `${upperEtc(label)}-until-${new Date().toISOString().replaceAll(":", "")}`;
    renameSync(upper, system.locateEntry(kept));
    host.warn(`an earlier system's changes to /etc were moved to ${kept}`);
  }
  for (const folder of [work, pending]) {
    await removeTree(host, folder);
  }
  const target = root.locate("/etc");
  await host.run(["mount", ...overlayArguments([upper, target], work), target]);
  await mergeEtc(host, { base: root.locate(PRISTINE_ETC), local: installed, target });
}
