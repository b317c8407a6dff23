// Finds a registry login where podman and Docker keep them: in their files, or through a credential helper.

import { readFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { InstallerError, ignoring, reasonOf } from "../../core/errors.ts";
import { isObject, type JsonObject, parseJsonObject } from "../../core/json.ts";
import { decodeText } from "../../core/text.ts";
import type { Host } from "../../system/exec/host.ts";
import { hasTool } from "../../system/exec/tools.ts";
import { DOCKER_HUB, type RegistryReference } from "../reference.ts";

export interface Login {
  /** The file that holds the login, or names its credential helper. */
  readonly file: string;
  readonly user: string;
  readonly password: string;
  /** An OAuth refresh token, in place of the password. */
  readonly identityToken?: string;
}

const DOCKER_HUB_ALIASES = /^(index|registry-1)\.docker\.io(?=\/|$)/;

/** Returns the login for a repository, from the first of podman's and Docker's files that has one. */
export async function findLogin(
  host: Host,
  reference: RegistryReference,
  authfile: string | undefined,
): Promise<Login | undefined> {
  const explicitFile = authfile || process.env.REGISTRY_AUTH_FILE;
  const registry = reference.registry.replace(DOCKER_HUB_ALIASES, DOCKER_HUB);
  // The most specific first: registry/a/b, registry/a, registry.
  const parts = [registry, ...reference.repository.split("/")];
  const scopes = parts.map((_, index) => parts.slice(0, parts.length - index).join("/"));

  for (const file of explicitFile ? [explicitFile] : usualFiles()) {
    const { auths, credHelpers, credsStore } = readConfig(file, Boolean(explicitFile));
    const auth = findEntry(auths, scopes);
    const stored = isObject(auth?.value) ? storedLogin(file, auth.value) : undefined;

    const registryHelper = findEntry(credHelpers, [registry]);
    // Docker leaves an empty entry in `auths` for each login that its `credsStore` helper keeps.
    const isInCredsStore = auth?.value && !stored;
    const helper = registryHelper?.value ?? (isInCredsStore ? credsStore : undefined);
    const server = registryHelper?.key ?? auth?.key ?? registry;

    const login = typeof helper === "string" ? await askHelper(host, file, helper, server) : stored;
    if (login) {
      return login;
    }
  }
  return undefined;
}

/** Returns the entry of `table` for the first of `scopes` that has one. */
function findEntry(table: unknown, scopes: readonly string[]): { key: string; value: unknown } | undefined {
  if (!isObject(table)) {
    return undefined;
  }
  for (const scope of scopes) {
    const key = Object.keys(table).find((candidate) => scopeOf(candidate) === scope);
    if (key !== undefined) {
      return { key, value: table[key] };
    }
  }
  return undefined;
}

function usualFiles(): string[] {
  const { XDG_RUNTIME_DIR, XDG_CONFIG_HOME, DOCKER_CONFIG } = process.env;
  return [
    XDG_RUNTIME_DIR
      ? join(XDG_RUNTIME_DIR, "containers/auth.json")
      : `/run/containers/${process.getuid?.()}/auth.json`,
    join(XDG_CONFIG_HOME || join(homedir(), ".config"), "containers/auth.json"),
    join(DOCKER_CONFIG || join(homedir(), ".docker"), "config.json"),
  ];
}

/** Normalises a key of a login file. Docker's keys may be URLs, of which only the host counts. */
function scopeOf(key: string): string {
  return key.replace(/^https?:\/\/([^/]*).*/s, "$1").replace(DOCKER_HUB_ALIASES, DOCKER_HUB);
}

function readConfig(path: string, isRequired: boolean): JsonObject {
  let bytes: Buffer | undefined;
  try {
    bytes = ignoring(isRequired ? [] : ["ENOENT", "ENOTDIR", "EACCES"], () => readFileSync(path));
  } catch (cause) {
    throw new InstallerError("content", `cannot read the logins in ${path}: ${reasonOf(cause)}`, { cause });
  }

  const text = bytes ? decodeText(bytes, path, "recipe").trim() : "";
  const config = parseJsonObject(text);
  const isEmptyFile = /^(\{\s*\})?$/.test(text);
  // JSON.parse's own message is not shown, since it would quote the secrets in the file.
  if (Object.keys(config).length === 0 && !isEmptyFile) {
    throw new InstallerError("recipe", `${path} is not a valid JSON object`);
  }
  return config;
}

/** Reads an entry of `auths`: user:password in base64, or a user name and a password, or an identity token. */
function storedLogin(
  file: string,
  { auth, username, password, identitytoken }: JsonObject,
): Login | undefined {
  const pair =
    typeof auth === "string" && auth
      ? Buffer.from(auth, "base64").toString()
      : username && `${username}:${password}`;
  const [, user = "", secret] = /^([^:]*):(.*)$/s.exec(String(pair ?? "")) ?? [];
  if (auth && secret === undefined) {
    throw new InstallerError("recipe", `an "auth" in ${file} is not user:password in base64`);
  }
  const identityToken = typeof identitytoken === "string" && identitytoken ? identitytoken : undefined;
  return user || identityToken ? { file, user, password: secret ?? "", identityToken } : undefined;
}

async function askHelper(host: Host, file: string, name: string, server: string): Promise<Login | undefined> {
  if (!/^[\w.-]+$/.test(name)) {
    throw new InstallerError("recipe", `${file} names no valid credential helper`);
  }
  const helper = `docker-credential-${name}`;
  if (!hasTool(helper)) {
    host.warn(`${file} names ${helper}, which is not installed`);
    return undefined;
  }

  const lines: string[] = [];
  // Output that goes to onStdout is not logged, and this output holds the password.
  const options = { input: server, accept: "all", onStdout: (line: string) => lines.push(line) } as const;
  const { status } = await host.run([helper, "get"], options);
  const { Username: user, Secret: password } = parseJsonObject(lines.join("\n"));
  if (status !== 0 || typeof user !== "string" || typeof password !== "string") {
    return undefined;
  }
  // In the helpers' protocol, this user name marks the secret as an identity token.
  return user === "<token>"
    ? { file, user: "", password: "", identityToken: password }
    : { file, user, password };
}
