import { defineCommand } from "../../command.ts";

export const differUser = defineCommand({
  name: "differ user",
  describe: "Add a user to a server, or change a password",
  positionals: {
    db: { type: "string", value: "FILE", required: true, describe: "The SQLite file" },
    name: { type: "string", required: true, describe: "The user. The password is $admin_password" },
  },
  options: {},
  examples: [
    { line: "installer differ user differ.db ci", describe: "Ask for a password, and store its hash" },
  ],
  async run(args, invocation) {
    const { runUser } = await import("./user.run.ts");
    await runUser(args.db, args.name, invocation);
  },
});
