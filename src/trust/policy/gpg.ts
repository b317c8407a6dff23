// Verifies an OpenPGP signed message with gpgv.

import { writeFileSync } from "node:fs";
import { collectDocument } from "../../core/documents.ts";
import { InstallerError } from "../../core/errors.ts";
import type { Host } from "../../system/exec/host.ts";
import { hasTool } from "../../system/exec/tools.ts";
import { Scratch } from "../../system/files/scratch.ts";
import { refusal } from "../refusal.ts";

/** gpgv's words for what is wrong, from GnuPG's doc/DETAILS. It exits with 0 for a key that has expired. */
const FAULTS: Readonly<Record<string, string>> = {
  NO_PUBKEY: "it was made with another key",
  EXPKEYSIG: "its key has expired",
  REVKEYSIG: "its key was revoked",
  EXPSIG: "it has expired",
};

/** gpgv reads no armour, while distributions ship their keys in it. */
function withoutArmour(keys: Buffer): Buffer {
  const blocks = [
    ...keys.toString("latin1").matchAll(/-----BEGIN PGP PUBLIC KEY BLOCK-----(.*?)-----END PGP/gs),
  ];
  const isData = (line: string): boolean => /^[A-Za-z0-9+/]+=*$/.test(line);
  const decoded = blocks.map(([, body = ""]) =>
    Buffer.from(
      body
        .split("\n")
        .map((line) => line.trim())
        .filter(isData)
        .join(""),
      "base64",
    ),
  );
  return blocks.length > 0 ? Buffer.concat(decoded) : keys;
}

/** Returns what was signed, if one of the keys signed it. */
export function openSignedMessage(host: Host, message: Buffer, keyrings: readonly Buffer[]): Promise<Buffer> {
  if (!hasTool("gpgv")) {
    throw new InstallerError("machine", "an OpenPGP signature cannot be checked without gpgv", {
      hint: "install the package gpgv",
    });
  }
  return host.withCleanupScope(async () => {
    const scratch = new Scratch(host);
    const keyringOptions = keyrings.map((keys) => {
      const path = scratch.newPath();
      writeFileSync(path, withoutArmour(keys));
      return `--keyring=${path}`;
    });
    const statuses: string[] = [];
    const gpgv = host.pipe(
      ["gpgv", `--homedir=${scratch.folder}`, ...keyringOptions, "--status-fd=2", "--output=-"],
      {
        accept: "all",
        onStderr: (line) => statuses.push(...(/^\[GNUPG:\] (\w+)/.exec(line)?.slice(1) ?? [])),
      },
    );
    gpgv.stdin.end(message);
    const [content, { status }] = await Promise.all([
      collectDocument(gpgv.stdout, "a signature"),
      gpgv.result,
    ]);

    const count = (word: string): number => statuses.filter((other) => other === word).length;
    if (status !== 0 || count("GOODSIG") !== 1 || count("PLAINTEXT") > 1) {
      throw refusal("signature", statuses.map((word) => FAULTS[word]).find(Boolean) ?? "it is damaged");
    }
    return content;
  });
}
