import { createPrivateKey, generateKeyPairSync, type KeyObject, randomBytes, scryptSync } from "node:crypto";
import { xsalsa20poly1305 } from "@noble/ciphers/salsa.js";
import { InstallerError } from "../core/errors.ts";
import { isObject, objectIn } from "../core/json.ts";
import { MiB } from "../core/sizes.ts";
import { checkKeyType } from "./keys.ts";

const LABEL = "ENCRYPTED SIGSTORE PRIVATE KEY";
const COSIGN_PEM = /-----BEGIN ENCRYPTED (?:SIGSTORE|COSIGN) PRIVATE KEY-----([^-]+)-----END/;
const SCRYPT = { N: 65536, r: 8, p: 1 } as const;
/** cosign's three strengths. A file must not choose how much memory we take. */
const KNOWN_COSTS = [32768, 65536, 131072];

function boxFor(
  password: string,
  salt: Buffer,
  nonce: Buffer,
  N: number,
): ReturnType<typeof xsalsa20poly1305> {
  return xsalsa20poly1305(scryptSync(password, salt, 32, { ...SCRYPT, N, maxmem: 256 * MiB }), nonce);
}

/** A key in PEM, or cosign's own. The password is asked for only if it is needed. */
export async function openPrivateKey(
  text: string,
  name: string,
  askPassword: () => Promise<string>,
): Promise<KeyObject> {
  const [, boxed] = COSIGN_PEM.exec(text) ?? [];
  if (!text.includes("PRIVATE KEY-----")) {
    throw new InstallerError("content", `${name} holds no private key in PEM`);
  }
  const { kdf, cipher, ciphertext } = objectIn(Buffer.from(boxed ?? "", "base64").toString());
  const params = isObject(kdf) && kdf.name === "scrypt" && isObject(kdf.params) ? kdf.params : {};
  const isKnown = KNOWN_COSTS.includes(Number(params.N)) && params.r === SCRYPT.r && params.p === SCRYPT.p;
  if (boxed && !(isKnown && isObject(cipher) && cipher.name === "nacl/secretbox")) {
    throw new InstallerError("content", `${name} is damaged, or not encrypted as cosign does it`);
  }
  const password = text.includes("ENCRYPTED") ? await askPassword() : undefined;
  const bytes = (value: unknown): Buffer => Buffer.from(String(value), "base64");
  let key: KeyObject;
  try {
    if (isObject(kdf) && isObject(cipher)) {
      const der = boxFor(password ?? "", bytes(kdf.salt), bytes(cipher.nonce), Number(params.N)).decrypt(
        bytes(ciphertext),
      );
      key = createPrivateKey({ key: Buffer.from(der), format: "der", type: "pkcs8" });
    } else {
      key = createPrivateKey({ key: text, passphrase: password });
    }
  } catch {
    throw new InstallerError(
      "content",
      password === undefined ? `the key in ${name} is damaged` : `the password does not open ${name}`,
    );
  }
  return checkKeyType(key, name);
}

/** An ECDSA P-256 pair, as `cosign generate-key-pair` writes it. */
export function generateKeyFiles(password: string): { privateKey: string; publicKey: string } {
  const pair = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const [salt, nonce] = [randomBytes(32), randomBytes(24)];
  const sealed = boxFor(password, salt, nonce, SCRYPT.N).encrypt(
    pair.privateKey.export({ type: "pkcs8", format: "der" }),
  );
  const json = JSON.stringify({
    kdf: { name: "scrypt", params: SCRYPT, salt: salt.toString("base64") },
    cipher: { name: "nacl/secretbox", nonce: nonce.toString("base64") },
    ciphertext: Buffer.from(sealed).toString("base64"),
  });
  const lines = Buffer.from(json)
    .toString("base64")
    .replace(/.{1,64}/g, "$&\n");
  return {
    privateKey: `-----BEGIN ${LABEL}-----\n${lines}-----END ${LABEL}-----\n`,
    publicKey: pair.publicKey.export({ type: "spki", format: "pem" }).toString(),
  };
}
