import type { SystemFiles } from "../../sources/index/system-files.ts";
import type { Host } from "../../system/exec/host.ts";
import type { Target } from "../../system/exec/target.ts";

/** What can be asked alike of an image before the first write, and of an unpacked root. */
export type SystemView = Pick<SystemFiles, "has" | "hasCommand">;

export const SERVICE_ACTIONS = ["enable", "disable", "mask"] as const;
export type ServiceAction = (typeof SERVICE_ACTIONS)[number];

/** An init system's way of choosing the services that start at boot. */
export interface ServiceManager {
  /** What messages call it. */
  readonly name: string;
  readonly actions: readonly ServiceAction[];
  /** Whether it starts the services of this system. */
  runs(system: SystemView): boolean;
  /** One spelling for all the ways to name a service. */
  fullName(service: string): string;
  hasService(system: SystemView, service: string): boolean;
  isEnabled(system: SystemView, service: string): boolean;
  /** The path that masking a service takes for itself, so that no definition of the service may be there. */
  maskPath?(service: string): string;
  /** Starts and stops nothing. */
  change(host: Host, target: Target, action: ServiceAction, service: string): Promise<void> | void;
}
