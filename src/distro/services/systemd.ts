import type { RootFiles } from "../../system/files/root-files.ts";
import { SYSTEMD_PATHS } from "../init.ts";
import type { ServiceManager } from "./manager.ts";

const LOCAL_UNITS = "/etc/systemd/system";
const UNIT_FOLDERS = [
  LOCAL_UNITS,
  "/usr/local/lib/systemd/system",
  "/usr/lib/systemd/system",
  "/lib/systemd/system",
];
const UNIT_SUFFIX = /\.(service|socket|target|timer|path|mount|automount|swap|slice|device)$/;
/** The targets that pull in the services whose state anybody asks about. */
const BOOT_TARGETS = ["sysinit", "multi-user", "network-online"];
const PRESET = "/etc/systemd/system-preset/00-installer.preset";

function fullName(service: string): string {
  return UNIT_SUFFIX.test(service) ? service : `${service}.service`;
}

export const systemd: ServiceManager = {
  name: "systemd",
  actions: ["enable", "disable", "mask"],
  runs: (system) => SYSTEMD_PATHS.some((path) => system.has(path)),
  fullName,

  hasService(system, service) {
    const unit = fullName(service);
    const template = unit.replace(/@.*\./, "@.");
    const paths = UNIT_FOLDERS.flatMap((folder) => [`${folder}/${unit}`, `${folder}/${template}`]);
    return [...paths, `/etc/init.d/${unit.replace(/\.service$/, "")}`].some((path) => system.has(path));
  },

  isEnabled: (system, service) =>
    BOOT_TARGETS.some((target) => system.has(`${LOCAL_UNITS}/${target}.target.wants/${fullName(service)}`)),

  maskPath: (service) => `${LOCAL_UNITS}/${fullName(service)}`,

  async change(host, target, action, service) {
    const unit = fullName(service);
    // With --root, systemctl only edits links, and talks to no running systemd.
    const systemctl = (verb: string, accept?: "all") =>
      target.run(["systemctl", "--root=/", verb, "--", unit], { accept });
    const state = async (): Promise<string> => (await systemctl("is-enabled", "all")).stdout.trim();

    const before = await state();
    if (action === "enable" && before === "masked") {
      await systemctl("unmask");
    }
    await systemctl(action);
    if (action === "mask") {
      return;
    }
    recordInPreset(target.files, action, unit);

    if ((await state()) === "static") {
      const cure =
        action === "enable"
          ? "it starts only when another unit wants it"
          : "mask it to keep it from starting";
      host.warn(`${unit} has no [Install] section, so "${action}" does nothing; ${cure}`);
    }
  },
};

/** At a first boot, systemd applies the presets to all units, which would undo the choice. The first preset wins. */
function recordInPreset(files: RootFiles, action: string, unit: string): void {
  // A preset names templates, and not their instances.
  if (!unit.includes("@")) {
    files.editLines(PRESET, (lines) => [
      ...lines.filter((line) => !line.endsWith(` ${unit}`)),
      `${action} ${unit}`,
    ]);
  }
}
