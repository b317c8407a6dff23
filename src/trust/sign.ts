import { createHash, createPublicKey, createSign, type KeyObject, sign } from "node:crypto";
import { fileArtifact, readChunks } from "./artifact.ts";
import { fingerprintOf } from "./keys.ts";
import { BUNDLE_TYPE } from "./signed.ts";

/** Signs a file, and returns the detached signature and the Sigstore bundle. */
export async function signFile(
  path: string,
  key: KeyObject,
  signal: AbortSignal,
): Promise<{ signature: string; bundle: string }> {
  const hash = createHash("sha256");
  let signature: string;
  if (key.asymmetricKeyType === "ed25519") {
    const bytes = await fileArtifact(path, signal).bytes();
    hash.update(bytes);
    signature = sign(null, bytes, key).toString("base64");
  } else {
    const signer = createSign("sha256");
    for await (const chunk of readChunks(path, signal)) {
      hash.update(chunk);
      signer.update(chunk);
    }
    signature = signer.sign(key, "base64");
  }

  const bundle = {
    mediaType: BUNDLE_TYPE,
    verificationMaterial: { publicKey: { hint: fingerprintOf(createPublicKey(key)).toString("base64") } },
    messageSignature: { messageDigest: { algorithm: "SHA2_256", digest: hash.digest("base64") }, signature },
  };
  return { signature, bundle: `${JSON.stringify(bundle)}\n` };
}
