import { abSetup } from "../ab/setup/operation.ts";
import { BUILT_IN_ORIGIN, Registry } from "../operations/registry.ts";

/** Every operation that ships with the program. `ab-setup` lives above the engine, so it is added as a plugin's is. */
export function builtInRegistry(): Registry {
  const registry = new Registry();
  registry.add(abSetup, BUILT_IN_ORIGIN);
  return registry;
}
