// Finds the requirements that policy.json has for an image.

import { realpathSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { ignoring } from "../../core/errors.ts";
import {
  type ImageReference,
  isValidReference,
  parseRegistryReference,
  type StorageReference,
  scopesOf,
  splitStorageName,
  withLowerCaseHost,
} from "../../oci/reference.ts";
import type { PolicyFile, Requirement } from "./policy-file.ts";

export interface Rule {
  /** For messages, as in `the scope "quay.io/os" of docker:`. */
  readonly name: string;
  readonly requirements: readonly Requirement[];
}

/** Only the most specific scope counts. */
export function ruleFor(policy: PolicyFile, reference: ImageReference): Rule {
  const transport = reference.kind === "registry" ? "docker" : reference.kind;
  const listed = policy.transports.get(transport) ?? new Map<string, readonly Requirement[]>();
  // Scopes that differ only in the case of their host all count.
  const requirementsOf = (scope: string): Requirement[] =>
    [...listed].flatMap(([other, requirements]) =>
      normalised(transport, other) === scope ? requirements : [],
    );
  const scope = [...scopesFor(reference, [...listed.keys()]), ""].find(
    (candidate) => requirementsOf(candidate).length > 0,
  );
  if (scope === undefined) {
    return { name: "its default", requirements: policy.default };
  }
  return {
    name: scope ? `its scope ${JSON.stringify(scope)}` : `its default for ${transport}:`,
    requirements: requirementsOf(scope),
  };
}

/** Puts the host in a scope into lower case. The scopes of the other transports are paths. */
function normalised(transport: string, scope: string): string {
  if (transport === "containers-storage") {
    const nameStart = scope.indexOf("]") + 1;
    return scope.slice(0, nameStart) + withLowerCaseHost(scope.slice(nameStart));
  }
  return transport === "docker" ? withLowerCaseHost(scope) : scope;
}

function scopesFor(reference: ImageReference, listed: readonly string[]): string[] {
  if (reference.kind === "registry") {
    return scopesOf(reference);
  }
  if (reference.kind === "containers-storage") {
    return storageScopes(reference, listed);
  }
  const scopes: string[] = [];
  const path =
    ignoring(["ENOENT", "ENOTDIR", "EACCES"], () => realpathSync(reference.path)) ?? resolve(reference.path);
  for (let folder = path; folder !== "/"; folder = dirname(folder)) {
    scopes.push(folder);
  }
  return scopes;
}

/**
 * Such a scope starts with its store in brackets. Which store is the default one only podman knows, so for a name
 * without one, every store that the policy lists counts as that.
 */
function storageScopes({ name }: StorageReference, listed: readonly string[]): string[] {
  const { driver, root, image } = splitStorageName(name);
  const stores = [...new Set(listed.flatMap((scope) => /^\[[^\]]*\]/.exec(scope)?.[0] ?? []))].filter(
    (store) => {
      const other = splitStorageName(store);
      return (!root || other.root === resolve(root)) && (!driver || !other.driver || other.driver === driver);
    },
  );
  const [withoutId = ""] = image.split(/@(?!sha)/);
  const names = isValidReference(withoutId) ? scopesOf(parseRegistryReference(withoutId)) : [];
  return [...names, ""].flatMap((scope) => stores.map((store) => store + scope));
}
