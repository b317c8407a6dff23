import { defineCommand } from "../../command.ts";
import { IMAGE_OPTIONS, imageArgument } from "../../shared-options.ts";

export const differPublish = defineCommand({
  name: "differ publish",
  describe: "Post an image's packages to a server",
  positionals: {
    image: imageArgument("An OCI image, or a squashfs, EROFS or tar file"),
    server: { type: "string", required: true, describe: "The server's URL" },
  },
  options: {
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
    digest: { type: "string", value: "DIGEST", describe: "By default its manifest's, or the file's" },
    date: { type: "string", value: "TIME", describe: "In RFC 3339; by default now" },
    user: {
      type: "string",
      value: "NAME",
      describe: "By default $admin_user. The password is $admin_password",
    },
    ...IMAGE_OPTIONS,
  },
  examples: [
    {
      line: "installer differ publish registry.example/os:2 https://differ.example",
      describe: "Publish a release",
    },
  ],
  async run(args, invocation) {
    const { runPublish } = await import("./publish.run.ts");
    await runPublish(args, invocation);
  },
});
