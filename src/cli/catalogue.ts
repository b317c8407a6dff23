import { AB_COMMANDS } from "./catalogue-ab.ts";
import { DELTA_COMMANDS } from "./catalogue-delta.ts";
import { DIFFER_COMMANDS } from "./catalogue-differ.ts";
import { type Command, defineCommand, type Options, type Program } from "./command.ts";
import { events, json, log, network, trustedRoot } from "./shared-options.ts";

// Each command's code is loaded only when it is run.

export const GLOBAL_OPTIONS = {
  verbose: { type: "count", alias: "v", describe: "Show each command that is run; twice, also its output" },
  "no-color": { type: "boolean", describe: "Use no colour" },
  config: { type: "string", value: "FILE", describe: "Read settings from this file" },
} as const satisfies Options;

const recipe = {
  type: "string",
  value: "FILE",
  required: true,
  describe: "A JSON recipe, or - for stdin",
} as const;
const plugin = {
  type: "list",
  value: "FILE",
  describe: "Add the operations in this module",
} as const;

const result = {
  output: { type: "string", alias: "o", value: "FILE", describe: "Write to this file instead of stdout" },
  force: { type: "boolean", describe: "Replace that file if it exists" },
} as const;

export const INSTALL = defineCommand({
  name: "install",
  describe: "Install a system from a recipe",
  positionals: { recipe },
  options: {
    events,
    log,
    plugin,
    "keep-mounted": { type: "boolean", describe: "Leave the new system mounted on /mnt/a" },
    "trusted-root": trustedRoot,
    ...network,
    "parallel-downloads": { type: "string", value: "N", describe: "Layers to fetch at once (3)" },
    "dry-run": { type: "boolean", describe: "The same as the plan command" },
  },
  examples: [
    ["sudo installer recipe.json", "Install"],
    ["sudo installer --events 1 --log install.log recipe.json", "Install for a front end that reads stdout"],
  ],
  run: async (args, invocation) =>
    args["dry-run"]
      ? (await import("./commands/plan.run.ts")).planCommand(args.recipe, false, invocation)
      : (await import("./commands/install.run.ts")).installCommand(args.recipe, invocation),
});

export const NEW_OPTIONS = {
  preset: {
    type: "string",
    value: "NAME",
    required: true,
    suggestions: ["single", "two-roots", "thin-encrypted", "ab", "ab-thin"],
    describe: "The layout: single, two-roots, thin-encrypted, ab or ab-thin",
  },
  disk: { type: "string", value: "DISK|FILE", required: true, describe: "A block device, or an image file" },
  size: { type: "string", value: "SIZE", describe: "The size of an image file, such as 20GiB" },
  source: { type: "string", value: "FILE|IMAGE", required: true, describe: "A squashfs or an OCI image" },
  firmware: { type: "string", choices: ["bios", "efi"], describe: "By default, what started this machine" },
  encrypt: { type: "boolean", describe: "Encrypt user data with $DISK_PASSPHRASE" },
  hostname: { type: "string", value: "NAME", describe: "The new system's name" },
  user: { type: "string", value: "NAME", describe: "Add an administrator with $USER_PASSWORD" },
  "kernel-arguments": { type: "string", value: "TEXT", describe: "Such as console=ttyS0" },
  ...result,
} as const satisfies Options;

export const VERIFY_OPTIONS = {
  key: { type: "string", value: "FILE", describe: "The public key, in PEM" },
  "certificate-identity": { type: "string", value: "ID", describe: "Without a key: the exact signer" },
  "certificate-oidc-issuer": { type: "string", value: "URL", describe: "And who vouched for it" },
  signature: { type: "string", value: "FILE", describe: "A detached signature" },
  bundle: { type: "string", value: "FILE", describe: "A Sigstore or cosign bundle" },
  "trusted-root": trustedRoot,
  json,
  "plain-http": { type: "boolean", describe: "Reach the registry without TLS" },
  ...network,
} as const satisfies Options;

export const SIGN_OPTIONS = {
  key: { type: "string", value: "FILE", required: true, describe: "The private key: PEM, or cosign's" },
  bundle: { type: "string", value: "FILE", describe: "Write a Sigstore bundle to this file" },
  generate: { type: "boolean", describe: "Make that key and its .pub instead" },
  ...result,
} as const satisfies Options;

export const TRUSTED_ROOT_OPTIONS = {
  refresh: { type: "boolean", describe: "Fetch the present one through TUF" },
  mirror: { type: "string", value: "URL", describe: "Another Sigstore's TUF repository" },
  "tuf-root": { type: "string", value: "FILE", describe: "That repository's first root.json" },
  "trusted-root": trustedRoot,
  ...result,
} as const satisfies Options;

/** What the commands with this first word are for. */
export const FAMILIES: Readonly<Record<string, string>> = {
  delta: "Make, apply and inspect deltas between images",
  differ: "Serve package diffs, and publish releases",
};

export const COMMANDS: readonly Command[] = [
  INSTALL,
  defineCommand({
    name: "plan",
    describe: "Simulate a recipe on this machine; writes nothing",
    positionals: { recipe },
    options: { json, log, plugin, "trusted-root": trustedRoot, ...network },
    examples: [["sudo installer plan recipe.json", "See what would be made, and what destroyed"]],
    run: async (args, invocation) =>
      (await import("./commands/plan.run.ts")).planCommand(args.recipe, args.json ?? false, invocation),
  }),
  defineCommand({
    name: "validate",
    describe: "Check a recipe, without root, devices or network",
    positionals: { recipe },
    options: { plugin },
    examples: [["installer validate recipe.json", "List all mistakes in a recipe"]],
    run: async (args, invocation) =>
      (await import("./commands/validate.ts")).validateCommand(args.recipe, invocation),
  }),
  defineCommand({
    name: "new",
    describe: "Write a recipe from a preset",
    positionals: {},
    options: NEW_OPTIONS,
    examples: [
      ["installer new --preset single --disk /dev/sdb --source root.squashfs", "Print a recipe for a disk"],
      [
        "installer new --preset two-roots --disk vm.img --size 20GiB \\\n  --source oci:image:v1 --user ada -o recipe.json",
        "Write one for an image file",
      ],
    ],
    run: async (args, { output }) => (await import("./commands/new.run.ts")).newCommand(args, output),
  }),
  ...AB_COMMANDS,
  ...DELTA_COMMANDS,
  ...DIFFER_COMMANDS,
  defineCommand({
    name: "verify",
    describe: "Check the signature of a file, an image or a digest",
    positionals: {
      subject: { type: "string", value: "FILE", required: true, describe: "A file, an image, or sha256:HEX" },
    },
    options: VERIFY_OPTIONS,
    examples: [
      ["installer verify registry.example/os:1 --key cosign.pub", "Check an image's signature"],
      [
        "installer verify root.squashfs --bundle root.squashfs.sigstore.json \\\n  --certificate-identity ci@example.org \\\n  --certificate-oidc-issuer https://accounts.google.com",
        "Check a keyless signature, offline",
      ],
    ],
    run: async (args, invocation) =>
      (await import("./commands/verify.run.ts")).verifyCommand(args.subject, args, invocation),
  }),
  defineCommand({
    name: "sign",
    describe: "Sign a file with a key, or make a key pair",
    positionals: { file: { type: "string", value: "FILE", describe: "The file to sign" } },
    options: SIGN_OPTIONS,
    examples: [
      ["installer sign root.squashfs --key cosign.key -o root.squashfs.sig", "Sign a file"],
      ["installer sign --generate --key cosign.key", "Make cosign.key and cosign.pub"],
    ],
    run: async (args, invocation) =>
      (await import("./commands/sign.run.ts")).signCommand(args.file, args, invocation),
  }),
  defineCommand({
    name: "trusted-root",
    describe: "Print or refresh Sigstore's trusted root",
    positionals: {},
    options: TRUSTED_ROOT_OPTIONS,
    examples: [["installer trusted-root --refresh -o trusted_root.json", "Fetch Sigstore's present keys"]],
    run: async (args, invocation) =>
      (await import("./commands/trusted-root.ts")).trustedRootCommand(args, invocation),
  }),
  defineCommand({
    name: "disks",
    describe: "List the disks, what they hold, and what uses them",
    positionals: { disk: { type: "string", value: "DISK", describe: "Only this one" } },
    options: { json },
    examples: [["sudo installer disks --json", "For a disk picker"]],
    run: async (args, invocation) =>
      (await import("./commands/disks.ts")).disksCommand(args.disk, args.json ?? false, invocation),
  }),
  defineCommand({
    name: "doctor",
    describe: "Say what this machine can do, and what it lacks",
    positionals: {},
    options: { json },
    examples: [["installer doctor", "Find the packages that a live system still needs"]],
    run: async (args, invocation) =>
      (await import("./commands/doctor.ts")).doctorCommand(args.json ?? false, invocation),
  }),
  defineCommand({
    name: "completion",
    describe: "Print a completion script",
    positionals: {
      shell: { type: "string", choices: ["bash", "zsh"], describe: "By default, that of $SHELL" },
    },
    options: {},
    examples: [["source <(installer completion bash)", "Complete in this shell"]],
    async run({ shell = process.env.SHELL?.endsWith("zsh") ? "zsh" : "bash" }, { output }) {
      const { completionScript } = await import("./help/completion.ts");
      output.text(completionScript(shell, COMMANDS, GLOBAL_OPTIONS));
    },
  }),
];

export function commandsOf(program: Program): readonly Command[] {
  if (program === "albius") {
    return [INSTALL];
  }
  return program === "abroot"
    ? COMMANDS.filter((command) => AB_COMMANDS.includes(command) || command.name === "completion")
    : COMMANDS;
}
