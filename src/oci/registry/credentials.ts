import { readFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { InstallerError, ignoring, reasonOf } from "../../core/errors.ts";
import { isObject, type JsonObject, objectIn } from "../../core/json.ts";
import { decodeText } from "../../core/text.ts";
import type { Host } from "../../system/exec/host.ts";
import { hasTool } from "../../system/exec/tools.ts";
import { DOCKER_HUB, type RegistryReference } from "../reference.ts";

export interface Login {
  /** The file that it is from. */
  readonly origin: string;
  readonly user: string;
  readonly password: string;
  /** An OAuth refresh token, in place of the password. */
  readonly identityToken?: string;
}

const HUB_NAMES = /^(index|registry-1)\.docker\.io(?=\/|$)/;

/** The login for a repository, from the first of podman's and Docker's files that has one. */
export async function findLogin(
  host: Host,
  reference: RegistryReference,
  authfile: string | undefined,
): Promise<Login | undefined> {
  const named = authfile || process.env.REGISTRY_AUTH_FILE;
  const registry = reference.registry.replace(HUB_NAMES, DOCKER_HUB);
  // From the repository itself up to its registry.
  const parts = [registry, ...reference.repository.split("/")];
  const scopes = parts.map((_, index) => parts.slice(0, parts.length - index).join("/"));
  for (const origin of named ? [named] : usualFiles()) {
    const { auths, credHelpers, credsStore } = readConfig(origin, Boolean(named));
    const entryIn = (table: unknown, scope: string): [string, unknown] | undefined =>
      Object.entries(isObject(table) ? table : {}).find(([key]) => scopeOf(key) === scope);
    const [key = registry, entry] = scopes.map((scope) => entryIn(auths, scope)).find(Boolean) ?? [];
    const [helperKey = key, helper] = entryIn(credHelpers, registry) ?? [];
    const stored = isObject(entry) ? storedLogin(origin, entry) : undefined;
    // Docker leaves an empty entry for each login that its store keeps.
    const program = helper ?? (entry && !stored ? credsStore : undefined);
    const login = typeof program === "string" ? await askHelper(host, origin, program, helperKey) : stored;
    if (login) {
      return login;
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

/** Docker's keys may be URLs, whose path means nothing. */
function scopeOf(key: string): string {
  return key.replace(/^https?:\/\/([^/]*).*/s, "$1").replace(HUB_NAMES, DOCKER_HUB);
}

function readConfig(path: string, isRequired: boolean): JsonObject {
  let bytes: Buffer | undefined;
  try {
    bytes = ignoring(isRequired ? [] : ["ENOENT", "ENOTDIR", "EACCES"], () => readFileSync(path));
  } catch (cause) {
    throw new InstallerError("content", `cannot read the logins in ${path}: ${reasonOf(cause)}`, { cause });
  }
  const text = bytes ? decodeText(bytes, path, "recipe").trim() : "";
  const config = objectIn(text);
  // The parser's own message would quote the file.
  if (Object.keys(config).length === 0 && !/^(\{\s*\})?$/.test(text)) {
    throw new InstallerError("recipe", `${path} is not a valid JSON object`);
  }
  return config;
}

function storedLogin(
  origin: string,
  { auth, username, password, identitytoken }: JsonObject,
): Login | undefined {
  const pair =
    typeof auth === "string" && auth
      ? Buffer.from(auth, "base64").toString()
      : username && `${username}:${password}`;
  const [, user = "", secret] = /^([^:]*):(.*)$/s.exec(String(pair ?? "")) ?? [];
  if (auth && secret === undefined) {
    throw new InstallerError("recipe", `an "auth" in ${origin} is not user:password in base64`);
  }
  const identityToken = typeof identitytoken === "string" && identitytoken ? identitytoken : undefined;
  return user || identityToken ? { origin, user, password: secret ?? "", identityToken } : undefined;
}

async function askHelper(
  host: Host,
  origin: string,
  name: string,
  server: string,
): Promise<Login | undefined> {
  if (!/^[\w.-]+$/.test(name)) {
    throw new InstallerError("recipe", `${origin} names no valid credential helper`);
  }
  const helper = `docker-credential-${name}`;
  if (!hasTool(helper)) {
    return void host.warn(`${origin} names ${helper}, which is not installed`);
  }
  const lines: string[] = [];
  // Through onStdout, the answer stays out of the log.
  const options = { input: server, accept: "all", onStdout: (line: string) => lines.push(line) } as const;
  const { status } = await host.run([helper, "get"], options);
  const { Username: user, Secret: password } = objectIn(lines.join("\n"));
  if (status !== 0 || typeof user !== "string" || typeof password !== "string") {
    return undefined;
  }
  return user === "<token>"
    ? { origin, user: "", password: "", identityToken: password }
    : { origin, user, password };
}
