// What `status` says of Secure Boot and the TPM.

import { ignoring } from "../../core/errors.ts";
import { readTpm2Settings } from "../../distro/tpm2/settings.ts";
import { type SecureBootState, secureBootState } from "../../system/host/secure-boot.ts";
import { hasTpm2 } from "../../system/host/tpm.ts";
import type { AbSystem } from "./system.ts";

export interface TrustedBootStatus {
  /** Null for a system that is not running, whose machine is unknown. */
  readonly secureBoot: SecureBootState | null;
  readonly tpm: {
    readonly present: boolean | null;
    /** `pending` lasts until a boot has enrolled the TPM. */
    readonly unlocking: "off" | "pending" | "enrolled";
    readonly signedPolicy: boolean;
    readonly pin: boolean;
  };
}

export function trustedBootStatus({ files, isRunning }: AbSystem): TrustedBootStatus {
  const settings = readTpm2Settings(files);
  const isPending = settings && ignoring(["EACCES"], () => files.exists(`${settings.stateFolder}/pending`));
  const enrolment = isPending ? "pending" : "enrolled";
  return {
    secureBoot: isRunning ? secureBootState() : null,
    tpm: {
      present: isRunning ? hasTpm2() : null,
      unlocking: settings ? enrolment : "off",
      signedPolicy: settings?.hasSignedPolicy ?? false,
      pin: settings?.hasPin ?? false,
    },
  };
}
