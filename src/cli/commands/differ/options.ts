import type { Arguments, Options } from "../../option.ts";
import { NETWORK_OPTIONS, platform } from "../../shared-options.ts";

/** For the commands that read an image's package list. */
export const IMAGE_OPTIONS = {
  platform,
  "plain-http": { type: "boolean", describe: "Reach servers without TLS" },
  ...NETWORK_OPTIONS,
} as const satisfies Options;

export type ImageArguments = Arguments<typeof IMAGE_OPTIONS>;
