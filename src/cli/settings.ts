// Settings are the options that may also come from an environment variable or from the config file.

import { existsSync } from "node:fs";
import { InstallerError } from "../core/errors.ts";
import type { JsonObject } from "../core/json.ts";
import type { ObjectSchema, Schema } from "../core/schema.ts";
import type { ValuesOf } from "../operations/operation.ts";
import type { Arguments, Options } from "./option.ts";

export const CONFIG_FILE = "/etc/installer/config.json";

const file = { type: "string", minLength: 1, title: "a file's name" } as const;

/** The config file. Each key is also a flag, as `--keep-mounted`, and a variable, as `INSTALLER_KEEP_MOUNTED`. */
export const settingsSchema = {
  type: "object",
  properties: {
    verbose: { type: "integer", minimum: 0, maximum: 2, title: "0, 1 or 2" },
    color: { type: "boolean" },
    events: file,
    log: file,
    plugin: { type: "array", items: file },
    keepMounted: { type: "boolean" },
    timeout: { type: "integer", minimum: 1, maximum: 3600, title: "1 to 3600 seconds" },
    retries: { type: "integer", minimum: 0, maximum: 1000, title: "a number from 0 to 1000" },
    parallelDownloads: { type: "integer", minimum: 1, maximum: 16, title: "a number from 1 to 16" },
    authfile: file,
    caFile: file,
    trustedRoot: file,
  },
  additionalProperties: false,
} as const satisfies ObjectSchema;

export type Settings = ValuesOf<typeof settingsSchema>;

/** These apply to every command. Any other setting applies only to the commands that declare its flag. */
const GLOBAL_SETTINGS = ["verbose", "color"];

const flagOf = (key: string): string => key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
export const variableOf = (key: string): string =>
  `INSTALLER_${flagOf(key).toUpperCase().replaceAll("-", "_")}`;

/** Takes each of a command's settings from its flag, else from the environment, else from the config file. */
export async function readSettings(
  options: Options,
  args: Arguments<Options>,
  signal: AbortSignal,
): Promise<Settings> {
  const config = await loadConfig(args, signal);
  if (process.env.NO_COLOR) {
    config.color = false;
  }

  const settings: Record<string, unknown> = {};
  for (const [key, schema] of Object.entries(settingsSchema.properties)) {
    if (GLOBAL_SETTINGS.includes(key) || flagOf(key) in options) {
      settings[key] = fromFlag(key, schema, args) ?? fromEnvironment(key, schema) ?? config[key];
    }
  }
  return settings as Settings;
}

/** Only the default config file may be missing. */
async function loadConfig(args: Arguments<Options>, signal: AbortSignal): Promise<JsonObject> {
  const namedPath = String(args.config ?? process.env.INSTALLER_CONFIG ?? "");
  if (!namedPath && !existsSync(CONFIG_FILE)) {
    return {};
  }
  const { readConfig } = await import("./config-file.ts");
  return readConfig(namedPath || CONFIG_FILE, settingsSchema, signal);
}

function fromFlag(key: string, schema: Schema, args: Arguments<Options>): unknown {
  const value = args[flagOf(key)];
  // A count is 0 when its flag is not given.
  if (value === 0) {
    return undefined;
  }
  const needsParsing = typeof value === "string" && schema.type !== "string";
  return needsParsing ? parseSetting(`--${flagOf(key)}`, value, schema, "usage") : value;
}

function fromEnvironment(key: string, schema: Schema): unknown {
  const variable = variableOf(key);
  return parseSetting(variable, process.env[variable], schema, "recipe");
}

/** `origin` and `category` are for the error. An empty text counts as not set. */
function parseSetting(
  origin: string,
  text: string | undefined,
  schema: Schema,
  category: "usage" | "recipe",
): unknown {
  if (!text) {
    return undefined;
  }
  if (schema.type === "string") {
    return text;
  }
  if (schema.type === "array") {
    return text.split(":").filter(Boolean);
  }
  if (schema.type === "boolean" && /^(1|true|yes|0|false|no)$/i.test(text)) {
    return /^(1|true|yes)$/i.test(text);
  }
  const { minimum = 0, maximum = 0, title = "true or false" } = schema;
  if (schema.type === "integer" && /^\d+$/.test(text) && Number(text) >= minimum && Number(text) <= maximum) {
    return Number(text);
  }
  throw new InstallerError(category, `${origin}: expected ${title}, got ${JSON.stringify(text)}`);
}
