import { type Command, defineCommand, type Options } from "./command.ts";
import { events, json, log, network, platform, trustedRoot } from "./shared-options.ts";

const file = { type: "string", value: "FILE", required: true, describe: "The delta" } as const;
const image = (describe: string) =>
  ({ type: "string", value: "FILE|IMAGE", required: true, describe }) as const;
const spec = (describe: string) => ({ type: "string", value: "FILE", required: true, describe }) as const;

export const COMMON_OPTIONS = {
  "dry-run": { type: "boolean", alias: "n", describe: "Check and report, and write nothing" },
  force: { type: "boolean", describe: "Replace a result that exists" },
  json,
  platform,
  workdir: { type: "string", value: "FILE", describe: "A folder for scratch files" },
  events,
  log,
  "plain-http": { type: "boolean", describe: "Reach registries without TLS" },
  ...network,
} as const satisfies Options;

export const CREATE_OPTIONS = {
  format: { type: "string", choices: ["installer", "diffah"], describe: "By default our own" },
  level: { type: "string", value: "N", describe: "zstd's level, 1 to 19 (19)" },
  "sign-key": { type: "string", value: "FILE", describe: "Sign it with this private key, into FILE.sig" },
  ...COMMON_OPTIONS,
} as const satisfies Options;

export const SIGNER_OPTIONS = {
  key: { type: "string", value: "FILE", describe: "Take the delta only if this public key signed it" },
  "certificate-identity": { type: "string", value: "ID", describe: "Or this signer" },
  "certificate-oidc-issuer": { type: "string", value: "URL", describe: "And who vouched for it" },
  signature: { type: "string", value: "FILE", describe: "Its signature or bundle, if that is not beside it" },
  "trusted-root": trustedRoot,
} as const satisfies Options;

export const APPLY_OPTIONS = { ...SIGNER_OPTIONS, ...COMMON_OPTIONS } as const satisfies Options;

export const DELTA_COMMANDS: readonly Command[] = [
  defineCommand({
    name: "delta create",
    describe: "Write what turns one image into another",
    positionals: { old: image("The image that the receiver has"), new: image("The image to ship"), file },
    options: CREATE_OPTIONS,
    examples: [["installer delta create oci:os:v1 oci:os:v2 v2.delta", "Make a delta"]],
    run: async (args, invocation) =>
      (await import("./commands/delta/create.run.ts")).createCommand(
        [{ name: "default", baseline: args.old, target: args.new }],
        args.file,
        args,
        invocation,
      ),
  }),
  defineCommand({
    name: "delta apply",
    describe: "Rebuild the new image from a delta and the old one",
    positionals: { file, old: image("The baseline"), out: image("Where to write the new image") },
    options: {
      image: { type: "string", value: "NAME", describe: "Which of a bundle's images" },
      ...APPLY_OPTIONS,
    },
    examples: [["installer delta apply v2.delta oci:os:v1 oci:os:v2", "Rebuild an image"]],
    run: async (args, invocation) =>
      (await import("./commands/delta/apply.run.ts")).applyCommand(args, args, invocation),
  }),
  defineCommand({
    name: "delta inspect",
    describe: "Show what a delta holds, and what it saves",
    positionals: { file },
    options: { json, ...SIGNER_OPTIONS },
    examples: [["installer delta inspect v2.delta", "See each layer's share"]],
    run: async (args, invocation) =>
      (await import("./commands/delta/inspect.run.ts")).inspectCommand(args.file, args, invocation),
  }),
  defineCommand({
    name: "delta bundle",
    describe: "Write one delta for several images",
    positionals: { spec: spec('{"pairs": [{"name", "baseline", "target"}]}'), file },
    options: CREATE_OPTIONS,
    examples: [["installer delta bundle pairs.json all.delta", "Ship shared layers once"]],
    async run(args, invocation) {
      const pairs = await (await import("./commands/delta/specs.ts")).readPairs(args.spec, invocation.signal);
      await (await import("./commands/delta/create.run.ts")).createCommand(
        pairs,
        args.file,
        args,
        invocation,
      );
    },
  }),
  defineCommand({
    name: "delta unbundle",
    describe: "Rebuild the images of a bundle",
    positionals: {
      file,
      baselines: spec('{"baselines": {NAME: IMAGE}}'),
      outputs: spec('{"outputs": {NAME: IMAGE}}'),
    },
    options: {
      strict: { type: "boolean", describe: "Check all images first, and stop at a failure" },
      ...APPLY_OPTIONS,
    },
    examples: [["installer delta unbundle all.delta baselines.json outputs.json", "Rebuild them all"]],
    run: async (args, invocation) =>
      (await import("./commands/delta/apply.run.ts")).unbundleCommand(args, args, invocation),
  }),
];
