import { defineCommand } from "../command.ts";

export const bootKeysCreate = defineCommand({
  name: "boot-keys create",
  describe: "Make your own keys for Secure Boot",
  yieldsToRecipeFile: true,
  positionals: {
    folder: { type: "string", value: "FOLDER", required: true, describe: "A new or empty folder" },
  },
  options: { name: { type: "string", value: "TEXT", describe: "The owner, as the firmware shows it" } },
  examples: [{ line: "installer boot-keys create keys", describe: "For new --boot-keys" }],
  async run({ folder, name = "Owner" }, invocation) {
    const { runCreate } = await import("./boot-keys.run.ts");
    await runCreate(folder, name, invocation);
  },
});

export const bootKeysEnroll = defineCommand({
  name: "boot-keys enroll",
  describe: "Give those keys to this machine's firmware",
  yieldsToRecipeFile: true,
  positionals: {
    folder: { type: "string", value: "FOLDER", describe: "By default, the keys that signed this system" },
  },
  options: { yes: { type: "boolean", alias: "y", describe: "Do not ask" } },
  examples: [{ line: "sudo installer boot-keys enroll keys", describe: "With the firmware in setup mode" }],
  async run({ folder, yes = false }, invocation) {
    const { runEnroll } = await import("./boot-keys.run.ts");
    await runEnroll(folder, yes, invocation);
  },
});
