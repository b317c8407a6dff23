import type { KeyObject } from "node:crypto";
import { decodeText } from "../core/text.ts";
import { readSmallFile } from "../trust/artifact.ts";
import { openPrivateKey } from "../trust/private-keys.ts";
import { type PasswordKind, readPassword } from "./password.ts";

export function readKeyPassword(keyFile: string, kind: PasswordKind, signal: AbortSignal): Promise<string> {
  return readPassword("COSIGN_PASSWORD", keyFile, kind, signal);
}

/** Asks for a password only if the key is encrypted. */
export async function readPrivateKey(keyFile: string, signal: AbortSignal): Promise<KeyObject> {
  const text = decodeText(await readSmallFile(keyFile, signal), keyFile, "content");
  return openPrivateKey(text, keyFile, () => readKeyPassword(keyFile, "existing", signal));
}
