import { execFileSync } from "node:child_process";
import { createHash, generateKeyPairSync, sign } from "node:crypto";
import { join } from "node:path";
import { PROJECT } from "./machine.ts";

/**
 * A bash function for the real cosign. It is kept from the public services by its flags, and from all
 * else by a proxy that is not there, which Go does not use for loopback.
 */
export function cosignFunction() {
  const path = execFileSync(join(PROJECT, "utils/fetch-cosign.sh"), { encoding: "utf8" }).trim();
  return `cosign() { HOME=$PWD HTTPS_PROXY=http://127.0.0.1:9 ${path} "$@"; }`;
}

/** The bundle that cosign 3 stores as a referrer of an image. */
export function statementBundle(privateKey, digest, predicateType = "https://sigstore.dev/cosign/sign/v1") {
  const payloadType = "application/vnd.in-toto+json";
  const subject = [{ digest: { sha256: digest.slice(7) } }];
  const payload = JSON.stringify({
    _type: "https://in-toto.io/Statement/v1",
    subject,
    predicateType,
    predicate: {},
  });
  const encoded = Buffer.from(`DSSEv1 ${payloadType.length} ${payloadType} ${payload.length} ${payload}`);
  return {
    mediaType: "application/vnd.dev.sigstore.bundle.v0.3+json",
    verificationMaterial: { publicKey: { hint: "" } },
    dsseEnvelope: {
      payload: btoa(payload),
      payloadType,
      signatures: [{ sig: sign("sha256", encoded, privateKey).toString("base64") }],
    },
  };
}

/** The files of a TUF repository with one target, by their paths. */
export function tufRepository(name, content) {
  const { publicKey, privateKey } = generateKeyPairSync("ed25519");
  const sorted = (_, value) =>
    value?.constructor === Object ? Object.fromEntries(Object.entries(value).sort()) : value;
  const metadata = (_type, members) => {
    const signed = { _type, spec_version: "1.0.0", version: 1, expires: "2099-01-01T00:00:00Z", ...members };
    const sig = sign(null, Buffer.from(JSON.stringify(signed, sorted)), privateKey).toString("hex");
    return JSON.stringify({ signed, signatures: [{ keyid: "only", sig }] });
  };
  const keyval = { public: Buffer.from(publicKey.export({ format: "jwk" }).x, "base64url").toString("hex") };
  const roles = Object.fromEntries(
    ["root", "snapshot", "targets", "timestamp"].map((role) => [role, { keyids: ["only"], threshold: 1 }]),
  );
  const hashes = { sha256: createHash("sha256").update(content).digest("hex") };
  return {
    "/1.root.json": metadata("root", {
      consistent_snapshot: false,
      keys: { only: { keytype: "ed25519", scheme: "ed25519", keyval } },
      roles,
    }),
    "/timestamp.json": metadata("timestamp", { meta: { "snapshot.json": { version: 1 } } }),
    "/snapshot.json": metadata("snapshot", { meta: { "targets.json": { version: 1 } } }),
    "/targets.json": metadata("targets", {
      targets: { [name]: { length: Buffer.byteLength(content), hashes } },
    }),
    [`/targets/${name}`]: content,
  };
}
