// Checks what a verified signature says, as containers-signature(5) has it: which image it is for, under which name.

import { memberAt, parseJsonObject, textOf } from "../../core/json.ts";
import {
  fullNameOf,
  type RegistryReference,
  repositoryNameOf,
  tryParseRegistryReference,
  withLowerCaseHost,
} from "../../oci/reference.ts";
import { refusal } from "../refusal.ts";
import type { IdentityRule } from "./policy-file.ts";

export interface Subject {
  readonly digest: string;
  /** The name under which the image was asked for. One in a folder or an archive has none. */
  readonly name: RegistryReference | undefined;
}

export function checkClaims(payload: Buffer, type: string, subject: Subject, rule: IdentityRule): void {
  const { critical } = parseJsonObject(payload.toString());
  const hasOnlyKnown =
    Object.keys(critical ?? {})
      .sort()
      .join() === "identity,image,type";
  if (!hasOnlyKnown || memberAt(critical, "type") !== type) {
    throw refusal("format", "what was signed is not an image signature");
  }
  const digest = textOf(memberAt(critical, "image.docker-manifest-digest"));
  if (digest !== subject.digest) {
    throw refusal("digest", `the signature is for another image, ${digest.slice(0, 80)}`);
  }

  const claimed = textOf(memberAt(critical, "identity.docker-reference"));
  const signed = parseName(claimed);
  if (!signed || !matches(rule, signed, subject.name)) {
    const namesNoTag = signed && !isWhole(signed) && !rule.type.endsWith("Repository");
    throw refusal(
      "identity",
      `the signature names ${JSON.stringify(claimed.slice(0, 300))}, which ${rule.type} does not accept`,
      namesNoTag
        ? 'cosign signs no tag, so its signatures need "signedIdentity": {"type": "matchRepository"}'
        : undefined,
    );
  }
}

const parseName = (text: string | undefined): RegistryReference | undefined =>
  tryParseRegistryReference(text ?? "");

const isWhole = ({ tag, digest }: RegistryReference): boolean => Boolean(tag ?? digest);

function matches(
  { type, values }: IdentityRule,
  signed: RegistryReference,
  name: RegistryReference | undefined,
): boolean {
  const isExactly = (other: RegistryReference | undefined): boolean =>
    other !== undefined && isWhole(signed) && fullNameOf(signed) === fullNameOf(other);
  const isInRepository = (other: RegistryReference | undefined): boolean =>
    other !== undefined && repositoryNameOf(signed) === repositoryNameOf(other);
  // A digest has fixed the content already, so a signature under any tag will do.
  const isByDigestOrExactly = (other: RegistryReference | undefined): boolean =>
    other?.digest ? isWhole(signed) && isInRepository(other) : isExactly(other);

  switch (type) {
    case "matchExact":
      return isExactly(name);
    case "matchRepository":
      return isInRepository(name);
    case "exactReference": {
      const wanted = parseName(values.dockerReference);
      return wanted !== undefined && isWhole(wanted) && isExactly(wanted);
    }
    case "exactRepository":
      return isInRepository(parseName(values.dockerRepository));
    case "remapIdentity":
      return isByDigestOrExactly(
        name && remapped(name, withLowerCaseHost(values.prefix ?? ""), values.signedPrefix ?? ""),
      );
    default:
      return isByDigestOrExactly(name);
  }
}

function remapped(
  name: RegistryReference,
  prefix: string,
  signedPrefix: string,
): RegistryReference | undefined {
  const isBelow = `${repositoryNameOf(name)}/`.startsWith(`${prefix}/`);
  return isBelow ? parseName(signedPrefix + fullNameOf(name).slice(prefix.length)) : name;
}
