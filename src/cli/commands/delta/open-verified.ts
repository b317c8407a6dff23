import { InstallerError, locateError } from "../../../core/errors.ts";
import type { Delta } from "../../../delta/model.ts";
import { openDelta, verifyDelta } from "../../../delta/open.ts";
import type { Host } from "../../../system/exec/host.ts";
import { findSignature, readSignature } from "../../../trust/signature-files.ts";
import { describeSigner, loadPolicy } from "../../../trust/verify.ts";
import type { Invocation } from "../../command.ts";
import type { SignerArguments } from "./options.ts";

/** Opens a delta, and checks its signature if a signer is named. */
export async function openVerified(
  host: Host,
  file: string,
  args: SignerArguments & { workdir?: string },
  { settings }: Invocation,
): Promise<Delta> {
  const { key, "certificate-identity": identity, "certificate-oidc-issuer": issuer, signature } = args;
  const wantsVerification = key || identity || issuer || signature;
  if (!wantsVerification) {
    return openDelta(host, file, args.workdir);
  }
  const namesOneSigner = key ? !identity && !issuer : identity && issuer;
  if (!namesOneSigner) {
    throw new InstallerError(
      "usage",
      "give either --key, or --certificate-identity with --certificate-oidc-issuer",
    );
  }

  const delta = await openDelta(host, file, args.workdir);
  const policy = await loadPolicy({ key, identity, issuer, trustedRoot: settings.trustedRoot }, host.signal);
  try {
    const signed = signature
      ? await readSignature(host, signature, settings)
      : await findSignature(host, file, settings);
    const signer = await verifyDelta(host, file, delta, signed, policy);
    host.notice(`The delta is ${describeSigner(signer)}`);
  } catch (error) {
    throw locateError(file, error);
  }
  return delta;
}
