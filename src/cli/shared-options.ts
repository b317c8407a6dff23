// Options that commands of several families have.

import type { Arguments, Options } from "./option.ts";

/** Every command has these. */
export const GLOBAL_OPTIONS = {
  verbose: { type: "count", alias: "v", describe: "Show each command that is run; twice, also its output" },
  "no-color": { type: "boolean", describe: "Use no colour" },
  config: { type: "string", value: "FILE", describe: "Read settings from this file" },
} as const satisfies Options;

export const NETWORK_OPTIONS = {
  authfile: { type: "string", value: "FILE", describe: "Take registry logins from this file" },
  "ca-file": { type: "string", value: "FILE", describe: "Also trust the certificates in this file" },
  timeout: { type: "string", value: "SECONDS", describe: "Seconds that a server may be silent (30)" },
  retries: { type: "string", value: "N", describe: "Retries in a row without progress (10)" },
} as const satisfies Options;

export const RESULT_FILE_OPTIONS = {
  output: { type: "string", alias: "o", value: "FILE", describe: "Write to this file instead of stdout" },
  force: { type: "boolean", describe: "Replace that file if it exists" },
} as const satisfies Options;

export const json = { type: "boolean", describe: "Print JSON" } as const;

export const log = {
  type: "string",
  value: "FILE",
  describe: "Append all that -vv shows to this file",
} as const;

export const events = {
  type: "string",
  value: "FILE|FD",
  describe: "Write progress as JSON lines to a file or descriptor",
} as const;

export const plugin = { type: "list", value: "FILE", describe: "Add the operations in this module" } as const;

export const trustedRoot = { type: "string", value: "FILE", describe: "Sigstore's trusted root" } as const;

export const parallelDownloads = {
  type: "string",
  value: "N",
  describe: "Layers to fetch at once (3)",
} as const;

export const platform = {
  type: "string",
  value: "OS/ARCH",
  describe: "The image to take from an index; by default this machine's",
} as const;

export const recipeArgument = {
  type: "string",
  value: "FILE",
  required: true,
  describe: "A JSON recipe, or - for stdin",
} as const;

export const imageArgument = (describe: string) =>
  ({ type: "string", value: "FILE|IMAGE", required: true, describe }) as const;

/** For the commands that look into an image without unpacking it. */
export const IMAGE_OPTIONS = {
  platform,
  "plain-http": { type: "boolean", describe: "Reach servers without TLS" },
  ...NETWORK_OPTIONS,
} as const satisfies Options;

export type ImageArguments = Arguments<typeof IMAGE_OPTIONS>;
