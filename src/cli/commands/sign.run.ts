import { InstallerError } from "../../core/errors.ts";
import { decodeText } from "../../core/text.ts";
import { readSmallFile } from "../../trust/artifact.ts";
import { generateKeyFiles, openPrivateKey } from "../../trust/private-keys.ts";
import { signFile } from "../../trust/sign.ts";
import type { SIGN_OPTIONS } from "../catalogue.ts";
import type { Arguments, Invocation } from "../command.ts";
import { keyPassword } from "../password.ts";
import { checkResults, writeResult } from "../result-file.ts";

export async function signCommand(
  file: string | undefined,
  args: Arguments<typeof SIGN_OPTIONS>,
  { output, signal }: Invocation,
): Promise<void> {
  const { key, bundle, force = false } = args;
  const detached = args.output === "-" ? undefined : args.output;
  if (args.generate ? file || bundle || detached : !file) {
    throw new InstallerError("usage", "give either a file to sign, or --generate", {
      hint: "see installer sign --help",
    });
  }
  if (!file) {
    const publicFile = `${key.replace(/\.key$/, "")}.pub`;
    // Not even with --force: a key that is lost cannot be made again.
    checkResults([key, publicFile], [], false, "move it away first");
    const { privateKey, publicKey } = generateKeyFiles(await keyPassword(key, true, signal));
    writeResult(key, privateKey, false, 0o600);
    writeResult(publicFile, publicKey, false);
    return output.result(`Wrote the private key to ${key}, and the public key to ${publicFile}`);
  }
  checkResults(
    [detached, bundle].filter((path) => path !== undefined),
    [file, key],
    force,
  );
  const text = decodeText(await readSmallFile(key, signal), key, "content");
  const signed = await signFile(
    file,
    await openPrivateKey(text, key, () => keyPassword(key, false, signal)),
    signal,
  );
  if (bundle) {
    writeResult(bundle, signed.bundle, force);
  }
  if (detached) {
    writeResult(detached, signed.signature, force);
  } else if (!bundle || args.output) {
    output.result(signed.signature);
  }
}
