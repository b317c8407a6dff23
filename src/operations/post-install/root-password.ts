import { definePostOperation } from "../operation.ts";
import { loginPassword } from "../parameters.ts";
import { checkPassword, setPassword } from "./passwords.ts";
import { checkEachRoot, checkOutlastsAbSetup, missingUser } from "./planned-system.ts";

export const rootPassword = definePostOperation({
  name: "root-password",
  description: "Sets the password of root.",
  parameters: {
    type: "object",
    properties: {
      password: { ...loginPassword, description: "With an empty one, there is no password login." },
    },
    required: ["password"],
    additionalProperties: false,
  },
  check: checkPassword,
  changes: "sets the password of root",
  targetTools: () => ["chpasswd"],
  async plan({ password }, context) {
    checkOutlastsAbSetup(context);
    if (password.knownToBeEmpty) {
      context.warn("the password is empty, so root cannot log in with a password");
    }
    await checkEachRoot(context, async (system) => [missingUser(await system.accounts(), "root")]);
  },
  apply: ({ password }, { target }) => setPassword(target, "root", password),
});
