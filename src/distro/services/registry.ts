import { InstallerError } from "../../core/errors.ts";
import { listOf } from "../../core/suggest.ts";
import type { ServiceManager, SystemView } from "./manager.ts";
import { openrc } from "./openrc.ts";
import { systemd } from "./systemd.ts";

/** A system that has several uses the first. */
const SERVICE_MANAGERS: readonly ServiceManager[] = [openrc, systemd];

export function serviceManagerOf(system: SystemView): ServiceManager | undefined {
  return SERVICE_MANAGERS.find((manager) => manager.runs(system));
}

export function noServiceManager(): InstallerError {
  const names = SERVICE_MANAGERS.map(({ name }) => name);
  return new InstallerError("content", `the system has no ${listOf(names, "or")} to start services`, {
    hint: "add one to the image, or use a shell step",
  });
}
