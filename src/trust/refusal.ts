// The errors with which a signature is refused. Each names the check that failed.

import { InstallerError } from "../core/errors.ts";

export type Check =
  | "format"
  | "digest"
  | "signature"
  | "signing time"
  | "certificate"
  | "certificate transparency"
  | "log inclusion"
  | "log entry"
  | "identity"
  | "trusted root";

export function refusal(check: Check, why: string, hint?: string): InstallerError {
  return new InstallerError("content", `the ${check} check failed: ${why}`, { hint });
}

/** Runs a parser on untrusted input, and reports any error that the parser throws as malformed input. */
export function parsing<T>(check: Check, what: string, parse: () => T): T {
  try {
    return parse();
  } catch (error) {
    if (error instanceof InstallerError) {
      throw error;
    }
    // The ValidationError of @sigstore/bundle lists the invalid fields.
    const fields = error instanceof Error && "fields" in error ? `: ${String(error.fields)}` : "";
    throw refusal(check, `${what} is malformed${fields}`);
  }
}
