// Holds a signer's certificate to `fulcio` or `pki` in policy.json. @sigstore/verify builds and verifies the chain.

import { X509Certificate } from "node:crypto";
import { X509Certificate as Certificate } from "@sigstore/core";
import { verifyCertificateChain } from "@sigstore/verify/dist/key/certificate.js";
import { messageOf } from "../../core/errors.ts";
import { parsing, refusal } from "../refusal.ts";
import type { CertificateRule } from "./policy-file.ts";

export const ALWAYS = { start: new Date(0), end: new Date("9999-12-31") };
const MAX_INTERMEDIATES = 32;
const MAX_CHAIN_DEPTH = 5;
/** The extended key usages "code signing" and "any". */
const SIGNING_USAGES = ["1.3.6.1.5.5.7.3.3", "2.5.29.37.0"];
/** Key usage, subject alternative name, basic constraints, certificate policies and extended key usage. */
const UNDERSTOOD_EXTENSIONS = ["2.5.29.15", "2.5.29.17", "2.5.29.19", "2.5.29.32", "2.5.29.37"];
/** Name and policy constraints limit what a CA may issue, also where they are not marked as critical. */
const CONSTRAINT_EXTENSIONS = ["2.5.29.30", "2.5.29.36"];
/** Fulcio's first extensions hold bare text, and its later ones a DER string. */
const FULCIO_BARE_ISSUER = "1.3.6.1.4.1.57264.1.1";
const FULCIO_ISSUER = "1.3.6.1.4.1.57264.1.8";
const FULCIO_BUILD_SIGNER = "1.3.6.1.4.1.57264.1.9";

export function certificatesIn(pem: Buffer | string): X509Certificate[] {
  const blocks = pem.toString().match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g) ?? [];
  return parsing("certificate", "one in PEM", () => blocks.map((block) => new X509Certificate(block)));
}

function parse({ raw }: X509Certificate): Certificate {
  return parsing("certificate", "it", () => Certificate.parse(Buffer.from(raw)));
}

/** Throws unless `leaf` leads to one of `roots`, by certificates that are valid at `time` and may sign code. */
export function checkChain(
  leaf: X509Certificate,
  intermediates: readonly X509Certificate[],
  roots: readonly X509Certificate[],
  time: Date,
): void {
  if (intermediates.length > MAX_INTERMEDIATES) {
    throw refusal("certificate", `there are more than ${MAX_INTERMEDIATES} intermediate ones`);
  }
  const authorities = withIssued(roots.map(parse), intermediates.map(parse), time);
  const chain = chainOf(parse(leaf), authorities, time);
  if (typeof chain === "string") {
    throw refusal(
      "certificate",
      `it does not lead to a root of the policy at ${time.toISOString()}: ${chain}`,
    );
  }
  for (const certificate of chain) {
    checkExtensions(certificate);
  }
}

/** Returns the chain from `certificate` to its root, or why there is none. */
function chainOf(certificate: Certificate, certChain: Certificate[], time: Date): Certificate[] | string {
  try {
    return verifyCertificateChain(time, certificate, [{ certChain, validFor: ALWAYS }]);
  } catch (error) {
    return messageOf((error instanceof Error && error.cause) || error);
  }
}

/**
 * The library trusts every certificate that it is given, and a signature may bring any, a root of its own too. So an
 * intermediate joins the roots only once it has been verified against them.
 */
function withIssued(
  roots: readonly Certificate[],
  intermediates: readonly Certificate[],
  time: Date,
): Certificate[] {
  const authorities = [...roots];
  for (let depth = 0; depth < MAX_CHAIN_DEPTH; depth++) {
    const issued = intermediates.filter(
      (candidate) =>
        !authorities.some((known) => known.equals(candidate)) &&
        typeof chainOf(candidate, authorities, time) !== "string",
    );
    if (issued.length === 0) {
      break;
    }
    authorities.push(...issued);
  }
  return authorities;
}

/** The library passes over these extensions. One that restricts a certificate must not go unheeded. */
function checkExtensions(certificate: Certificate): void {
  const { keyUsage: usages } = new X509Certificate(certificate.root.toDER());
  if (usages && !usages.some((usage) => SIGNING_USAGES.includes(usage))) {
    throw refusal("certificate", "it or its issuer is not for signing code");
  }
  for (const { subs } of certificate.extensions) {
    const oid = subs[0]?.toOID() ?? "";
    const restricts = CONSTRAINT_EXTENSIONS.includes(oid) || certificate.extension(oid)?.critical;
    if (restricts && !UNDERSTOOD_EXTENSIONS.includes(oid)) {
      throw refusal("certificate", `its chain has the extension ${oid}, which cannot be checked here`);
    }
  }
}

export function checkSubject(leaf: X509Certificate, rule: CertificateRule): void {
  const { email, hostname, oidcIssuer, buildSigner } = rule;
  const certificate = parse(leaf);
  const stringAt = (oid: string): string | undefined =>
    parsing("certificate", "it", () => certificate.extension(oid)?.valueObj.subs[0]?.value.toString());

  const issuers = [certificate.extension(FULCIO_BARE_ISSUER)?.value.toString(), stringAt(FULCIO_ISSUER)];
  checkNames("OIDC issuer", issuers, oidcIssuer);
  checkNames("build signer", [stringAt(FULCIO_BUILD_SIGNER)], buildSigner);

  const notFor = (wanted: string): string =>
    `the certificate is for ${JSON.stringify(leaf.subjectAltName?.slice(0, 300) ?? "")}, not ${JSON.stringify(wanted)}`;
  if (email && !leaf.checkEmail(email, { subject: "never" })) {
    const hint =
      rule.kind === "fulcio" && email.includes("://") ? 'a workflow is named by "buildSignerURI"' : undefined;
    throw refusal("identity", notFor(email), hint);
  }
  // OpenSSL would take a name that starts with a dot for any of its subdomains, so the match is compared too.
  const matched = hostname && leaf.checkHost(hostname, { subject: "never", wildcards: false });
  if (hostname && matched?.toLowerCase() !== hostname.toLowerCase()) {
    throw refusal("identity", notFor(hostname));
  }
}

/** The certificate must have at least one of the places in `found`, and `wanted` in all that it has. */
function checkNames(what: string, found: readonly (string | undefined)[], wanted: string | undefined): void {
  const names = found.filter((name) => name !== undefined);
  if (wanted !== undefined && (names.length === 0 || names.some((name) => name !== wanted))) {
    const other = names.find((name) => name !== wanted)?.slice(0, 300) ?? "";
    throw refusal(
      "identity",
      `the certificate's ${what} is ${JSON.stringify(other)}, not ${JSON.stringify(wanted)}`,
    );
  }
}
