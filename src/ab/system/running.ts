import { existsSync } from "node:fs";
import type { Slot } from "../../bootloaders/bootloader.ts";
import { findBootloader } from "../../bootloaders/registry.ts";
import { InstallerError } from "../../core/errors.ts";
import type { BlockDevice } from "../../system/block/device.ts";
import { readSignature } from "../../system/block/signature.ts";
import { openVolume } from "../../system/block/volume.ts";
import type { Host } from "../../system/exec/host.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { deviceOf, mountHolding } from "../../system/mount/mounts.ts";
import { bindScoped, mountScoped, mountTemporarily } from "../../system/mount/temporary-mounts.ts";
import { readConfig } from "../state/config.ts";
import { BOOTED } from "../state/markers.ts";
import { ABIMAGE } from "../state/paths.ts";
import type { BootState } from "../state/state.ts";
import { type AbSystem, type MountedVolumes, readState, stateOfAbroot, WORK_FOLDER } from "./system.ts";
import { disksUnder, Volumes } from "./volumes.ts";

function deviceAt(path: string): BlockDevice | undefined {
  const mount = existsSync(path) ? mountHolding(path) : undefined;
  return mount && deviceOf(mount);
}

function notAb(why: string): InstallerError {
  return new InstallerError("machine", `this is not an A/B system: ${why}`, {
    hint: "--disk names one that is not running",
  });
}

export function checkRunningIsAb(): void {
  if (!existsSync(ABIMAGE)) {
    throw notAb(`it has no ${ABIMAGE}`);
  }
}

/** The system that we run on. To look at it takes neither root nor the lock. */
export async function openRunning(host: Host): Promise<AbSystem> {
  checkRunningIsAb();
  const files = new RootFiles("/");

  const isRoot = process.geteuid?.() === 0;
  const rootDevice = deviceAt("/");
  const label =
    files.read(BOOTED)?.trim() ??
    (rootDevice && isRoot ? (await readSignature(host, rootDevice.path))?.label : undefined);
  const slotIn = ({ volumes }: BootState): Slot => {
    const slot = (["a", "b"] as const).find((name) => volumes[name].label === label);
    // Without root only the image is asked about, which is the same whichever root this is.
    if (slot || !isRoot) {
      return slot ?? "a";
    }
    throw notAb(`its root is labelled ${label ?? "nothing"}, not ${volumes.a.label} or ${volumes.b.label}`);
  };
  let volumes: Promise<Volumes> | undefined;
  const scan = (): Promise<Volumes> => {
    volumes ??= Volumes.on(
      host,
      ["/", "/var", "/boot"].flatMap((path) => deviceAt(path) ?? []).flatMap(disksUnder),
    );
    return volumes;
  };
  const mountBoot = async (): Promise<RootFiles> => {
    const { device } = await (await scan()).find({ label: readConfig(files).partLabelBoot });
    return new RootFiles(await mountTemporarily(host, [device.path]));
  };
  const mounted = new RootFiles("/boot");
  const boot =
    mountHolding("/boot")?.target === "/boot" && findBootloader(mounted)
      ? mounted
      : isRoot
        ? await mountBoot()
        : undefined;
  const read = boot && readState(boot, slotIn);
  const present = slotIn(
    typeof read === "object" ? read.state : stateOfAbroot(readConfig(files), files, "a", "a"),
  );
  const { state, isUnsettled } =
    typeof read === "object"
      ? read
      : { state: stateOfAbroot(readConfig(files), files, present, read ?? present), isUnsettled: false };

  const parts = async (): Promise<MountedVolumes> => {
    const varDevice = mountHolding("/var")?.target === "/var" ? deviceAt("/var") : undefined;
    if (!varDevice || !boot) {
      throw notAb("nothing is mounted on its /var");
    }
    const [container] = varDevice.attribute("dm/uuid")?.startsWith("CRYPT-") ? varDevice.members : [];
    const { init, boot: bootName } = state.volumes;
    const initDevice = init.label === bootName.label ? undefined : (await (await scan()).find(init)).device;
    return {
      root: new RootFiles(await bindScoped(host, "/", `${WORK_FOLDER}/present`)),
      boot,
      init: initDevice
        ? new RootFiles(await mountScoped(host, [initDevice.path], `${WORK_FOLDER}/init`))
        : boot,
      var: await openVolume(host, container ?? varDevice),
      volumes: await scan(),
    };
  };
  return {
    isRunning: true,
    files,
    ownFiles: files,
    get config() {
      return readConfig(files);
    },
    present,
    state,
    isUnsettled,
    boot,
    parts,
  };
}
