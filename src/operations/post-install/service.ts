import { InstallerError } from "../../core/errors.ts";
import { SERVICE_ACTIONS, type ServiceAction, type SystemView } from "../../distro/services/manager.ts";
import { noServiceManager, serviceManagerOf } from "../../distro/services/registry.ts";
import { viewOfRoot } from "../../sources/index/system-files.ts";
import { definePostOperation } from "../operation.ts";
import { checkEachRoot, checkOutlastsAbSetup, type PlannedSystem } from "./planned-system.ts";

export const service = definePostOperation({
  name: "service",
  description:
    "Chooses whether services start at boot, with systemd or OpenRC. Nothing is started or stopped. " +
    "`enable` also unmasks. Only systemd can `mask`, which it does to a unit that does not exist yet too.",
  variadic: true,
  parameters: {
    type: "object",
    properties: {
      action: { type: "string", enum: SERVICE_ACTIONS, description: "What to do." },
      names: {
        type: "array",
        minItems: 1,
        items: {
          type: "string",
          title: 'a service, such as "ssh" or "fstrim.timer"',
          pattern: "^[A-Za-z0-9_][A-Za-z0-9_:.@\\\\-]{0,240}$",
        },
        description: "The services.",
      },
    },
    required: ["action", "names"],
    additionalProperties: false,
  },
  changes: "changes which services start",
  effects: ({ action, names }) =>
    action === "enable" ? { enablesServices: names } : { disablesServices: names },
  async plan({ action, names }, context) {
    checkOutlastsAbSetup(context);
    if (context.system) {
      await checkEachRoot(context, (system) => [
        problemWith(system, action, names),
        action === "mask" ? obstacleToMasking(system, names) : undefined,
      ]);
    }
  },
  async apply({ action, names }, { host, target }) {
    const system = viewOfRoot(target.files);
    const manager = serviceManagerOf(system);
    const problem = problemWith(system, action, names);
    if (!manager || problem) {
      throw problem;
    }
    for (const name of names) {
      if (!manager.hasService(system, name)) {
        host.warn(`the system has no service ${name}; it is masked all the same`);
      }
      await manager.change(host, target, action, name);
    }
  },
});

function problemWith(
  system: SystemView,
  action: ServiceAction,
  names: readonly string[],
): InstallerError | undefined {
  const manager = serviceManagerOf(system);
  if (!manager) {
    return noServiceManager();
  }
  if (!manager.actions.includes(action)) {
    return new InstallerError("recipe", `the system has ${manager.name}, which cannot ${action} a service`, {
      hint: "disable it",
    });
  }
  // Units that systemd generates at boot have no file, and can be masked.
  const missing = action === "mask" ? [] : names.filter((name) => !manager.hasService(system, name));
  if (missing.length === 0) {
    return undefined;
  }
  return new InstallerError("recipe", `the system has no service ${missing.join(", ")}`, {
    hint: "check the name, or add its package to the image",
  });
}

function obstacleToMasking(system: PlannedSystem, names: readonly string[]): InstallerError | undefined {
  const manager = serviceManagerOf(system);
  for (const path of names.flatMap((name) => manager?.maskPath?.(name) ?? [])) {
    if (system.written.includes(path) || system.image?.info(system.image.realPath(path) ?? "")?.size) {
      return new InstallerError("recipe", `${path} is a unit or an alias, which a mask would replace`, {
        hint: "disable the unit, or mask it by its own name",
      });
    }
  }
  return undefined;
}
