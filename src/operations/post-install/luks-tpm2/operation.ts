import { definePostOperation } from "../../operation.ts";
import { secret } from "../../parameters.ts";

export const luksTpm2 = definePostOperation({
  name: "luks-tpm2",
  description:
    "Lets the [TPM](docs/secure-boot.md#unlocking-with-the-tpm) open the system's encrypted volumes. The passphrase " +
    "stays, and is asked for when the TPM refuses. It needs encrypted roots and signed kernels, so put it after " +
    "`systemd-boot-install`, and before `ab-setup`.",
  parameters: {
    type: "object",
    properties: {
      password: { ...secret, description: "A passphrase that opens every volume now." },
      pin: { ...secret, description: "A PIN that the TPM asks for at each boot." },
      enroll: {
        type: "string",
        enum: ["auto", "first-boot"],
        description:
          "`auto` enrols this machine's TPM at once, where it can. Use `first-boot` for another machine's disk.",
      },
      insecure: {
        type: "boolean",
        description:
          "Accept a system that [whoever has the machine could open](docs/security.md#a-stolen-machine).",
      },
    },
    required: ["password"],
    additionalProperties: false,
  },
  check: ({ pin }) => (pin?.knownToBeEmpty ? [{ parameter: "pin", message: "it is empty" }] : []),
  tools: () => ["cryptsetup"],
  seconds: () => 8,
  expectsToBoot: true,
  effects: () => ({ unlocksWithTpm: true }),
  async plan(params, context) {
    const { planTpm2 } = await import("./plan.ts");
    await planTpm2(params, context);
  },
  async beforeInitramfs(_, { system }) {
    const { writeUnlockSettings } = await import("./install.ts");
    writeUnlockSettings(system);
  },
  async apply(params, context) {
    const { setUpTpm2 } = await import("./install.ts");
    await setUpTpm2(params, context);
  },
});
