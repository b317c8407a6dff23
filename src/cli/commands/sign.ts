import { InstallerError } from "../../core/errors.ts";
import { defineCommand } from "../command.ts";
import { RESULT_FILE_OPTIONS } from "../shared-options.ts";

export const sign = defineCommand({
  name: "sign",
  describe: "Sign a file with a key, or make a key pair",
  positionals: { file: { type: "string", value: "FILE", describe: "The file to sign" } },
  options: {
    key: { type: "string", value: "FILE", required: true, describe: "The private key: PEM, or cosign's" },
    bundle: { type: "string", value: "FILE", describe: "Write a Sigstore bundle to this file" },
    generate: { type: "boolean", describe: "Make that key and its .pub instead" },
    ...RESULT_FILE_OPTIONS,
  },
  examples: [
    { line: "installer sign root.squashfs --key cosign.key -o root.squashfs.sig", describe: "Sign a file" },
    { line: "installer sign --generate --key cosign.key", describe: "Make cosign.key and cosign.pub" },
  ],
  async run({ file, key: keyFile, bundle: bundleFile, generate, output, force = false }, invocation) {
    const signatureFile = output === "-" ? undefined : output;
    const isValid = generate ? !file && !bundleFile && !signatureFile : file;
    if (!isValid) {
      throw new InstallerError("usage", "give either a file to sign, or --generate", {
        hint: "see installer sign --help",
      });
    }

    const { runGenerate, runSign } = await import("./sign.run.ts");
    if (!file) {
      return runGenerate(keyFile, invocation);
    }
    const printsSignature = output === "-" || (!signatureFile && !bundleFile);
    await runSign({ file, keyFile, signatureFile, bundleFile, printsSignature, force }, invocation);
  },
});
