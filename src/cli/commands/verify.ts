import { defineCommand } from "../command.ts";
import { json, NETWORK_OPTIONS, trustedRoot } from "../shared-options.ts";

export const verify = defineCommand({
  name: "verify",
  describe: "Check the signature of a file, an image or a digest",
  positionals: {
    subject: { type: "string", value: "FILE", required: true, describe: "A file, an image, or sha256:HEX" },
  },
  options: {
    key: { type: "string", value: "FILE", describe: "The public key, in PEM" },
    "certificate-identity": { type: "string", value: "ID", describe: "Without a key: the exact signer" },
    "certificate-oidc-issuer": { type: "string", value: "URL", describe: "And who vouched for it" },
    signature: { type: "string", value: "FILE", describe: "A detached signature" },
    bundle: { type: "string", value: "FILE", describe: "A Sigstore or cosign bundle" },
    "trusted-root": trustedRoot,
    json,
    "plain-http": { type: "boolean", describe: "Reach the registry without TLS" },
    ...NETWORK_OPTIONS,
  },
  examples: [
    {
      line: "installer verify registry.example/os:1 --key cosign.pub",
      describe: "Check an image's signature",
    },
    {
      line: "installer verify root.squashfs --bundle root.squashfs.sigstore.json \\\n  --certificate-identity ci@example.org \\\n  --certificate-oidc-issuer https://accounts.google.com",
      describe: "Check a keyless signature, offline",
    },
  ],
  async run(args, invocation) {
    const { runVerify } = await import("./verify.run.ts");
    await runVerify(args, invocation);
  },
});
