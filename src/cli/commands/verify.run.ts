import { existsSync } from "node:fs";
import { InstallerError, locateError } from "../../core/errors.ts";
import { isUrl, type SourceOptions, urlFault } from "../../net/options.ts";
import { checkBlobs, readImage, readManifests } from "../../oci/image.ts";
import { openStore } from "../../oci/open-store.ts";
import { HAS_PREFIX, parseReference, withoutLogin } from "../../oci/reference.ts";
import { Host } from "../../system/exec/host.ts";
import { digestArtifact, fileArtifact } from "../../trust/artifact.ts";
import { verifyImage } from "../../trust/image-signatures.ts";
import { findSignature, readSignature } from "../../trust/signature-files.ts";
import type { Signed } from "../../trust/signed.ts";
import { describeSigner, loadPolicy, type Policy, type Signer, verifySigned } from "../../trust/verify.ts";
import type { VERIFY_OPTIONS } from "../catalogue.ts";
import type { Arguments, Invocation } from "../command.ts";

/** With a registry, a tag or a digest. A bare word is a file, so that a slip does not ask Docker Hub. */
const IMAGE = /^(localhost|[\w-][^/]*[.:][^/]*)\/|^[^./][^:]*[:@]/;

export async function verifyCommand(
  subject: string,
  args: Arguments<typeof VERIFY_OPTIONS>,
  invocation: Invocation,
): Promise<void> {
  const { output, settings, signal } = invocation;
  const {
    key,
    "certificate-identity": identity,
    "certificate-oidc-issuer": issuer,
    signature,
    bundle,
  } = args;
  const usage = (message: string): InstallerError =>
    new InstallerError("usage", message, { hint: "see installer verify --help" });
  if (key ? identity || issuer : !identity || !issuer) {
    throw usage("give either --key, or --certificate-identity with --certificate-oidc-issuer");
  }
  if (signature && bundle) {
    throw usage("give either --signature or --bundle");
  }
  const isFile = existsSync(subject);
  const hex = isFile ? undefined : /^sha256:([0-9a-f]{64})$/i.exec(subject)?.[1];
  if (!isFile && !hex && subject.startsWith("sha256:")) {
    throw usage("a digest is sha256: and 64 hex digits");
  }
  const named = bundle ?? signature;
  if (hex && !named) {
    throw usage("a digest needs --signature or --bundle");
  }

  if (isUrl(subject)) {
    throw usage("a URL cannot be verified; download it first");
  }
  const fault = named && isUrl(named) ? urlFault(named, args["plain-http"]) : undefined;
  if (fault) {
    throw usage(`the signature's address: ${fault.message}`);
  }

  const host = new Host(output.listener, signal);
  const options = { ...settings, plainHttp: args["plain-http"] };
  const policy = await loadPolicy({ key, identity, issuer, trustedRoot: settings.trustedRoot }, signal);
  const result = await host
    .withCleanupScope(async () => {
      const given = named ? await readSignature(host, named, options) : undefined;
      if (!isFile && !hex && (HAS_PREFIX.test(subject) || IMAGE.test(subject))) {
        return verifyStored(host, subject, policy, given, options);
      }
      const artifact = hex
        ? digestArtifact({ algorithm: "sha256", digest: Buffer.from(hex, "hex") })
        : fileArtifact(subject, signal);
      const digest = `sha256:${(await artifact.digest("sha256")).toString("hex")}`;
      return {
        ...(await verifySigned(given ?? (await findSignature(host, subject, options)), artifact, policy)),
        digest,
      };
    })
    .catch((error: unknown) => Promise.reject(locateError(withoutLogin(subject), error)));
  if (args.json) {
    output.json({ version: 1, ...result });
  } else {
    output.result(`Verified ${result.digest}: ${describeSigner(result)}`);
  }
}

async function verifyStored(
  host: Host,
  source: string,
  policy: Policy,
  given: Signed | undefined,
  options: SourceOptions,
): Promise<Signer & { digest: string }> {
  const reference = parseReference(source);
  const store = await openStore(host, reference, options);
  if (reference.kind === "registry") {
    return verifyImage(store, await readManifests(store, "optional"), policy, given);
  }
  // What is on this machine is read to the last byte.
  const image = await readImage(store);
  const signer = await verifyImage(store, image.manifests, policy, given);
  await checkBlobs(image, host.signal);
  return signer;
}
