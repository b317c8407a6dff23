import { type Command, defineCommand, type Options } from "./command.ts";
import { events, json, log, network, trustedRoot } from "./shared-options.ts";

// The commands that keep an A/B system current. They are also those of `abroot`.

const disk = { type: "string", value: "DISK|FILE", describe: "Act on a system that is not running" } as const;
const checkOnly = (describe: string) => ({ type: "boolean", alias: "c", describe }) as const;
const dryRun = { type: "boolean", alias: "d", describe: "Only say what would be done" } as const;

export const TRANSACTION_OPTIONS = {
  disk,
  "dry-run": dryRun,
  "delete-old-system": { type: "boolean", describe: "No effect: the other root is always emptied first" },
  events,
  log,
} as const satisfies Options;

const fetching = {
  signature: { type: "string", value: "FILE", describe: "The image's detached signature" },
  bundle: { type: "string", value: "FILE", describe: "Or its Sigstore bundle" },
  "plain-http": { type: "boolean", describe: "Reach the registry without TLS" },
  "trusted-root": trustedRoot,
  ...network,
  "parallel-downloads": { type: "string", value: "N", describe: "Layers to fetch at once (3)" },
} as const satisfies Options;

export const UPGRADE_OPTIONS = {
  "check-only": checkOnly("Say whether there is an update"),
  json,
  force: { type: "boolean", alias: "f", describe: "Even if it is the same, older, or failed before" },
  from: { type: "string", value: "FILE|IMAGE", describe: "Install this image, once" },
  delta: { type: "string", value: "FILE", describe: "Install the image that this makes of the stored ones" },
  cancel: { type: "boolean", describe: "Stop a running upgrade, and block new ones" },
  unblock: { type: "boolean", describe: "Lift that block, and upgrade" },
  ...TRANSACTION_OPTIONS,
  ...fetching,
} as const satisfies Options;

export const REBASE_OPTIONS = {
  "rebase-only": { type: "boolean", alias: "n", describe: "Only note the image, for the next upgrade" },
  "keep-packages": { type: "boolean", alias: "k", describe: "Keep the layered packages" },
  "remove-packages": { type: "boolean", alias: "r", describe: "Drop the added packages" },
  ...TRANSACTION_OPTIONS,
  ...fetching,
} as const satisfies Options;

export const PKG_OPTIONS = {
  "force-apply": { type: "boolean", describe: "Apply even if nothing is pending" },
  "force-enable-user-agreement": {
    type: "boolean",
    alias: "f",
    describe: "Agree to layering without being asked",
  },
  json,
  ...TRANSACTION_OPTIONS,
  ...network,
} as const satisfies Options;

export const STATUS_OPTIONS = {
  json: { ...json, alias: "j" },
  dump: { type: "boolean", alias: "d", describe: "Write it and the logs to an archive in /tmp" },
  disk,
} as const satisfies Options;

export const UNLOCK_OPTIONS = {
  "var-disk": { type: "string", alias: "m", value: "DISK", describe: "The encrypted volume" },
  "check-encrypted": { type: "boolean", alias: "c", describe: "Only say whether /var is encrypted" },
  "dry-run": dryRun,
} as const satisfies Options;

export const AB_COMMANDS: readonly Command[] = [
  defineCommand({
    name: "status",
    describe: "Show both roots, and how the last boot went",
    positionals: {},
    options: STATUS_OPTIONS,
    examples: [["sudo installer status", "See which root boots next"]],
    run: async (args, invocation) =>
      (await import("./commands/ab/status.run.ts")).statusCommand(args, invocation),
  }),
  defineCommand({
    name: "upgrade",
    describe: "Put the newest image into the other root",
    positionals: {},
    options: UPGRADE_OPTIONS,
    examples: [
      ["sudo installer upgrade", "Upgrade, for the next boot"],
      ["sudo installer upgrade --disk vm.img --from oci:image:v2", "Upgrade an image file"],
    ],
    run: async (args, invocation) =>
      (await import("./commands/ab/upgrade.run.ts")).upgradeCommand(args, invocation),
  }),
  defineCommand({
    name: "rollback",
    describe: "Go back to the previous root",
    positionals: {},
    options: { "check-only": checkOnly("Say whether the previous root is running"), disk },
    examples: [["sudo installer rollback", "Boot the other root from now on"]],
    run: async (args, invocation) =>
      (await import("./commands/ab/rollback.run.ts")).rollbackCommand(args, invocation),
  }),
  defineCommand({
    name: "rebase",
    describe: "Follow another image, and upgrade to it",
    positionals: {
      image: { type: "string", required: true, describe: "registry/name:tag, name:tag or :tag" },
    },
    options: REBASE_OPTIONS,
    examples: [["sudo installer rebase :testing", "Follow another tag"]],
    run: async (args, invocation) =>
      (await import("./commands/ab/rebase.run.ts")).rebaseCommand(args.image, args, invocation),
  }),
  defineCommand({
    name: "kargs",
    describe: "Show or change the kernel's arguments",
    positionals: {
      verb: {
        type: "string",
        choices: ["show", "edit", "set", "add", "remove"],
        describe: "By default, show",
      },
      arguments: { type: "list", describe: "To set, add or remove" },
    },
    options: TRANSACTION_OPTIONS,
    examples: [["sudo installer kargs add nomodeset", "Add one, for the next boot"]],
    run: async (args, invocation) =>
      (await import("./commands/ab/kargs.run.ts")).kargsCommand(
        args.verb ?? "show",
        args.arguments ?? [],
        args,
        invocation,
      ),
  }),
  defineCommand({
    name: "pkg",
    describe: "Layer packages on the image",
    positionals: {
      verb: {
        type: "string",
        required: true,
        choices: ["add", "remove", "list", "apply"],
        describe: "What to do",
      },
      names: { type: "list", describe: "To add or remove" },
    },
    options: PKG_OPTIONS,
    examples: [
      ["sudo installer pkg add htop && sudo installer pkg apply", "Add a package, for the next boot"],
    ],
    run: async (args, invocation) =>
      (await import("./commands/ab/pkg.run.ts")).pkgCommand(args.verb, args.names ?? [], args, invocation),
  }),
  defineCommand({
    name: "update-initramfs",
    describe: "Rebuild the other root with a new initramfs",
    positionals: {},
    options: TRANSACTION_OPTIONS,
    examples: [["sudo installer update-initramfs", "After a change to /etc/modprobe.d"]],
    run: async (args, invocation) =>
      (await import("./commands/ab/system-access.ts")).changeSystem(args, invocation, async (_, transact) =>
        transact({}),
      ),
  }),
  defineCommand({
    name: "config-editor",
    describe: "Edit abroot.json, and check it",
    positionals: {},
    options: { disk },
    examples: [["sudo installer config-editor", "Change the upgrades' settings"]],
    run: async (args, invocation) =>
      (await import("./commands/ab/config-editor.run.ts")).configEditorCommand(args, invocation),
  }),
  defineCommand({
    name: "settle",
    describe: "Record a fallback, and carry late /etc edits over",
    positionals: {},
    options: { "etc-only": { type: "boolean", describe: "Leave the boot menu alone" }, disk },
    examples: [["sudo installer settle", "Do what booting does by itself"]],
    run: async (args, invocation) =>
      (await import("./commands/ab/unlock-var.run.ts")).settleCommand(args, invocation),
  }),
  defineCommand({
    name: "unlock-var",
    describe: "For boot hooks: open an encrypted /var",
    positionals: {},
    options: UNLOCK_OPTIONS,
    examples: [],
    run: async (args, invocation) =>
      (await import("./commands/ab/unlock-var.run.ts")).unlockVarCommand(args, invocation),
  }),
  defineCommand({
    name: "mount-sys",
    describe: "For boot hooks: mount /var and /etc",
    positionals: {},
    options: { "dry-run": dryRun },
    examples: [],
    run: async (args, invocation) =>
      (await import("./commands/ab/unlock-var.run.ts")).mountSysCommand(args["dry-run"] ?? false, invocation),
  }),
];
