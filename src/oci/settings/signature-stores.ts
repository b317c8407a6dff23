// Reads containers-registries.d(5), which says where the signatures of a registry's images are.

import { homedir } from "node:os";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { parse } from "yaml";
import { messageOf } from "../../core/errors.ts";
import { isObject, type JsonObject, memberAt, textOf } from "../../core/json.ts";
import { type RegistryReference, scopesOf, withLowerCaseHost } from "../reference.ts";
import { invalidSetting, readSetting, settingsIn, systemSetting, userSetting } from "./files.ts";

const DEFAULT_SCOPE = "";

export interface SignatureStores {
  /** The folder or server with OpenPGP signatures. */
  readonly lookaside: string;
  /** Whether those that cosign attaches in the registry count. */
  readonly usesAttachments: boolean;
}

export function signatureStoresOf(reference: RegistryReference): SignatureStores {
  const sections = readSections();
  const matching = [...scopesOf(reference), DEFAULT_SCOPE].map((scope) => sections.get(scope) ?? {});
  // `sigstore` is the older name of `lookaside`.
  const [lookaside] = matching.flatMap((section) => section.lookaside || section.sigstore || []);
  const [usesAttachments] = matching.flatMap((section) => section["use-sigstore-attachments"] ?? []);
  const data = process.geteuid?.() === 0 ? "/var/lib" : join(homedir(), ".local/share");
  return {
    lookaside: textOf(lookaside ?? pathToFileURL(join(data, "containers/sigstore")).href),
    usesAttachments: usesAttachments === true,
  };
}

function readSections(): Map<string, JsonObject> {
  const [paths = []] = [userSetting, systemSetting]
    .map((place) => settingsIn(place("registries.d"), ".yaml"))
    .filter((found) => found !== undefined);
  const sections = new Map<string, JsonObject>();
  for (const path of paths) {
    const document = parseYaml(path);
    const scoped = memberAt(document, "docker");
    const all = [
      [DEFAULT_SCOPE, memberAt(document, "default-docker")],
      ...Object.entries(isObject(scoped) ? scoped : {}),
    ];
    for (const [written, section] of all.filter((pair): pair is [string, JsonObject] => isObject(pair[1]))) {
      const scope = withLowerCaseHost(written);
      if (sections.has(scope)) {
        throw invalidSetting(path, `another file there has ${scope || "default-docker"} too`);
      }
      sections.set(scope, section);
    }
  }
  return sections;
}

function parseYaml(path: string): unknown {
  const text = readSetting(path)?.toString() ?? "";
  try {
    // Go's parser follows 1.1, in which `yes` is true.
    return parse(text, { version: "1.1", logLevel: "error" });
  } catch (error) {
    throw invalidSetting(path, messageOf(error).split("\n")[0] ?? "");
  }
}
