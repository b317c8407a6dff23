import { type Command, defineCommand, type Options } from "./command.ts";
import { json, network, platform } from "./shared-options.ts";

const image = (describe: string) =>
  ({ type: "string", value: "FILE|IMAGE", required: true, describe }) as const;

const reading = {
  platform,
  "plain-http": { type: "boolean", describe: "Reach servers without TLS" },
  ...network,
} as const satisfies Options;

export const DIFF_OPTIONS = { json, ...reading } as const satisfies Options;

export const PUBLISH_OPTIONS = {
  name: {
    type: "string",
    value: "NAME",
    describe: "The image's name there; by default the end of its repository's",
  },
  "image-url": {
    type: "string",
    value: "URL",
    describe: "For an image that is new there; by default its source",
  },
  digest: { type: "string", value: "DIGEST", describe: "By default its manifest's, or the squashfs's" },
  date: { type: "string", value: "TIME", describe: "In RFC 3339; by default now" },
  user: {
    type: "string",
    value: "NAME",
    describe: "By default $admin_user. The password is $admin_password",
  },
  ...reading,
} as const satisfies Options;

export const DIFFER_COMMANDS: readonly Command[] = [
  defineCommand({
    name: "diff",
    describe: "List the package changes between two images",
    positionals: { old: image("An OCI image or a squashfs"), new: image("Another") },
    options: DIFF_OPTIONS,
    examples: [["installer diff registry.example/os:1 registry.example/os:2", "See what an update changes"]],
    run: async (args, invocation) =>
      (await import("./commands/differ/diff.run.ts")).diffCommand(args.old, args.new, args, invocation),
  }),
  defineCommand({
    name: "differ serve",
    describe: "Serve package diffs, as Differ does",
    positionals: { db: { type: "string", value: "FILE", describe: "The SQLite file; by default $db_path" } },
    options: {
      host: { type: "string", value: "HOST", describe: "The address to listen on; by default all" },
      port: { type: "string", value: "PORT", describe: "By default $PORT, else 8080" },
    },
    examples: [
      [
        "installer differ serve differ.db --host 127.0.0.1",
        "Start a server; the first time, with $admin_user and $admin_password",
      ],
    ],
    run: async (args, invocation) =>
      (await import("./commands/differ/serve.run.ts")).serveCommand(args, invocation),
  }),
  defineCommand({
    name: "differ publish",
    describe: "Post an image's packages to a server",
    positionals: {
      image: image("An OCI image or a squashfs"),
      server: { type: "string", required: true, describe: "The server's URL" },
    },
    options: PUBLISH_OPTIONS,
    examples: [
      ["installer differ publish registry.example/os:2 https://differ.example", "Publish a release"],
    ],
    run: async (args, invocation) =>
      (await import("./commands/differ/publish.run.ts")).publishCommand(
        args.image,
        args.server,
        args,
        invocation,
      ),
  }),
  defineCommand({
    name: "differ user",
    describe: "Add a user to a server, or change a password",
    positionals: {
      db: { type: "string", value: "FILE", required: true, describe: "The SQLite file" },
      name: { type: "string", required: true, describe: "The user. The password is $admin_password" },
    },
    options: {},
    examples: [["installer differ user differ.db ci", "Ask for a password, and store its hash"]],
    run: async (args, invocation) =>
      (await import("./commands/differ/serve.run.ts")).userCommand(args.db, args.name, invocation),
  }),
];
