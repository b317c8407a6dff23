import { InstallerError, locateError } from "../../../core/errors.ts";
import type { Delta } from "../../../delta/model.ts";
import { openDelta, verifyDelta } from "../../../delta/open.ts";
import type { Host } from "../../../system/exec/host.ts";
import { findSignature, readSignature } from "../../../trust/signature-files.ts";
import { describeSigner, loadPolicy } from "../../../trust/verify.ts";
import type { SIGNER_OPTIONS } from "../../catalogue-delta.ts";
import type { Arguments, Invocation } from "../../command.ts";

/** Opens a delta, and checks its signature if a signer is named. */
export async function openVerified(
  host: Host,
  file: string,
  args: Arguments<typeof SIGNER_OPTIONS> & { workdir?: string },
  { settings }: Invocation,
): Promise<Delta> {
  const { key, "certificate-identity": identity, "certificate-oidc-issuer": issuer, signature } = args;
  const isVerified = Boolean(key || identity || issuer || signature);
  if (isVerified && (key ? identity || issuer : !identity || !issuer)) {
    throw new InstallerError(
      "usage",
      "give either --key, or --certificate-identity with --certificate-oidc-issuer",
    );
  }
  const delta = await openDelta(host, file, args.workdir);
  if (!isVerified) {
    return delta;
  }
  const policy = await loadPolicy({ key, identity, issuer, trustedRoot: settings.trustedRoot }, host.signal);
  try {
    const signed = await (signature
      ? readSignature(host, signature, settings)
      : findSignature(host, file, settings));
    host.notice(`The delta is ${describeSigner(await verifyDelta(host, file, delta, signed, policy))}`);
  } catch (error) {
    throw locateError(file, error);
  }
  return delta;
}
