import { existsSync } from "node:fs";
import { InstallerError } from "../core/errors.ts";
import type { ObjectSchema, Schema } from "../core/schema.ts";
import type { ValuesOf } from "../operations/operation.ts";
import type { Arguments, Command, Options } from "./command.ts";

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

const GLOBAL = ["verbose", "color"];

export const flagOf = (key: string): string => key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
export const variableOf = (key: string): string =>
  `INSTALLER_${flagOf(key).toUpperCase().replaceAll("-", "_")}`;

/** The settings that a command has flags for: from the flag, else the environment, else the config file. */
export async function readSettings(
  command: Command,
  args: Arguments<Options>,
  signal: AbortSignal,
): Promise<Settings> {
  const named = String(args.config ?? process.env.INSTALLER_CONFIG ?? "");
  const path = named || (existsSync(CONFIG_FILE) ? CONFIG_FILE : undefined);
  const config = path
    ? await (await import("./config-file.ts")).readConfig(path, settingsSchema, signal)
    : {};
  if (process.env.NO_COLOR) {
    config.color = false;
  }
  const settings = Object.entries(settingsSchema.properties)
    .filter(([key]) => GLOBAL.includes(key) || flagOf(key) in command.options)
    .map(([key, schema]) => {
      // A count is 0 when its flag is not given.
      const flag = args[flagOf(key)] === 0 ? undefined : args[flagOf(key)];
      const isText = typeof flag === "string" && schema.type !== "string";
      const given = isText ? fromText(`--${flagOf(key)}`, flag, schema, "usage") : flag;
      return [
        key,
        given ?? fromText(variableOf(key), process.env[variableOf(key)], schema, "recipe") ?? config[key],
      ];
    });
  return Object.fromEntries(settings) as Settings;
}

function fromText(
  name: string,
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
    return /^[1ty]/i.test(text);
  }
  const { minimum = 0, maximum = 0, title = "true or false" } = schema;
  if (schema.type === "integer" && /^\d+$/.test(text) && Number(text) >= minimum && Number(text) <= maximum) {
    return Number(text);
  }
  throw new InstallerError(category, `${name}: expected ${title}, got ${JSON.stringify(text)}`);
}
