import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { bytesArtifact } from "../../src/trust/artifact.ts";
import { parseSignatureFile } from "../../src/trust/signed.ts";
import { loadPolicy, verifySigned } from "../../src/trust/verify.ts";
import { folderWith, installer } from "../support/cli.ts";
import { Layout, sha256 } from "../support/images.ts";

const suite = join(process.env.INSTALLER_CORPUS ?? "/nonexistent", "sigstore/conformance");
const ISSUER = "https://token.actions.githubusercontent.com";
const IDENTITY =
  "https://github.com/sigstore-conformance/extremely-dangerous-public-oidc-beacon/.github/workflows/extremely-dangerous-oidc-beacon.yml@refs/heads/main";

/** What the name of each failing case says, and what we must then say. The first match counts. */
const REASONS = [
  [/empty-certificate-chain/, /format check.*x509CertificateChain/],
  [/wrong-instance/, /log that the trusted root does not list/],
  [/malformed-json/, /format check.*malformed/],
  [/negative-log-index/, /index .* negative/],
  [/with-root-cert/, /root certificate of its own/],
  [/wrong-roothash/, /checkpoint's size or root hash/],
  [/dsse-invalid-sig/, /signature check/],
  [/mismatch-sig|log-entry-mismatch|wrong-hashedrekord/, /log entry check/],
  [/corrupted-hash/, /root hash does not match inclusion proof/],
  [/incorrect-public-key/, /log entry check.*another certificate or key/],
  [/expired-certificate|outside.*cert-validity/, /certificate check.*not valid or expired/],
  [/invalid-checkpoint-signature/, /invalid checkpoint signature/],
  [/invalid-ct-key/, /certificate transparency check/],
  [/wrong-key/, /key\.pub holds no valid public key/],
  [/digest-mismatch|wrong-material/, /digest check/],
  [/missing-log-signature/, /no signatures found in checkpoint/],
  [/checkpoint-missing/, /checkpoint does not begin with/],
  [/no-timestamp/, /nothing proves when.*\nhint: use the bundle/],
  [/tsa-validity/, /signing time check.*not trusted at that time/],
  [/payload-mismatch/, /signing time check.*for another signature/],
  [/untrusted-tsa/, /signing time check.*does not list/],
  [/set-invalid/, /inclusion promise could not be verified/],
  [/missing-validity-start/, /trusted root check.*no start/],
];

function caseOf(name) {
  const own = (file) => [join(suite, name, file)].find(existsSync);
  const text = (file) => own(file) && readFileSync(own(file), "utf8").trim();
  return {
    artifact: own("artifact") ?? join(suite, "a.txt"),
    bundle: own("bundle.sigstore.json"),
    wanted: {
      key: own("key.pub"),
      identity: text("identity") ?? IDENTITY,
      issuer: text("issuer") ?? ISSUER,
      trustedRoot: own("trusted_root.json"),
    },
  };
}

function flagsFor({ key, identity, issuer, trustedRoot }) {
  const signer = key
    ? ["--key", key]
    : ["--certificate-identity", identity, "--certificate-oidc-issuer", issuer];
  return [...signer, ...(trustedRoot ? ["--trusted-root", trustedRoot] : [])];
}

describe.runIf(existsSync(suite))("Sigstore's conformance suite", () => {
  const names = existsSync(suite) ? readdirSync(suite).filter((name) => name !== "a.txt") : [];

  test.for(names)("%s, by path and by digest", (name) => {
    const { artifact, bundle, wanted } = caseOf(name);
    const digest = sha256(readFileSync(artifact));
    for (const subject of [artifact, digest]) {
      const { status, stdout, stderr } = installer([
        "verify",
        "--bundle",
        bundle,
        ...flagsFor(wanted),
        subject,
      ]);
      expect(status, stderr).toBe(name.endsWith("_fail") ? 4 : 0);
      if (status === 4) {
        expect(stderr).toMatch(REASONS.find(([pattern]) => pattern.test(name))?.[1] ?? /check failed/);
      } else {
        expect(stdout).toMatch(
          new RegExp(`^Verified ${digest}: signed by .+ at 20\\S+Z, log index \\d+\\n$`),
        );
      }
    }
  });

  // The rules behind the cases that the suite has and the corpus lacks, and the library's gaps.
  async function verifyChanged(name, change, wantedChanges = {}, content) {
    const { artifact, bundle, wanted } = caseOf(name);
    const json = JSON.parse(readFileSync(bundle));
    const changed = change(json, json.verificationMaterial, json.verificationMaterial.tlogEntries[0]);
    const signed = parseSignatureFile(
      Buffer.from(JSON.stringify(changed?.base64Signature ? changed : json)),
      "it",
    );
    const policy = await loadPolicy({ ...wanted, ...wantedChanges }, new AbortController().signal);
    return verifySigned(signed, bytesArtifact(content ?? readFileSync(artifact)), policy);
  }
  const V2 = "happy-path-v0.2";
  const V3 = "happy-path-v0.3-new-mediaType";

  test.for([
    [
      "an unknown version",
      V3,
      (json) => Object.assign(json, { mediaType: json.mediaType.replace("0.3", "0.9") }),
      /media type/,
    ],
    [
      "rubbish in base64",
      V3,
      ({ messageSignature: part }) => Object.assign(part, { signature: `!${part.signature}` }),
      /not valid base64/,
    ],
    ["an entry twice", V3, (_, { tlogEntries }, entry) => tlogEntries.push(entry), /has it twice/],
    [
      "no entry, but a timestamp",
      "rekor2-happy-path",
      (_, { tlogEntries }) => tlogEntries.pop(),
      /log inclusion check/,
    ],
    ["no proof from 0.2 on", V2, (_, __, entry) => delete entry.inclusionProof, /inclusionProof/],
    ["a time without a promise", V3, (_, __, entry) => delete entry.inclusionPromise, /nothing proves when/],
    ["another time", V3, (_, __, entry) => entry.integratedTime++, /inclusion promise/],
    [
      "another index in the proof",
      "rekor2-happy-path",
      (_, __, { inclusionProof }) => inclusionProof.logIndex--,
      /log inclusion check/,
    ],
    [
      "a pattern as its checkpoint's signer",
      V2,
      (_, __, { inclusionProof: { checkpoint } }) =>
        Object.assign(checkpoint, { envelope: checkpoint.envelope.replace(/— \S+/, "— ((.*)*)*!") }),
      /no signatures found/,
    ],
    [
      "a second signature",
      "rekor2-dsse-happy-path",
      ({ dsseEnvelope: { signatures } }) => signatures.push(signatures[0]),
      /signatures/,
    ],
  ])("a bundle with %s is refused", async ([, name, change, message]) => {
    await expect(verifyChanged(name, change)).rejects.toThrow(message);
  });

  test.for([
    { identity: IDENTITY.slice(0, -1) },
    { identity: ".*" },
    { identity: IDENTITY.replace(".com", "-com") },
    { issuer: `${ISSUER}/` },
  ])("the signer must be exact: %j", async (wanted) => {
    await expect(verifyChanged(V3, () => {}, wanted)).rejects.toThrow(/identity check failed/);
  });

  test("0.1 needs no checkpoint, and a log may have a short key ID for its checkpoints", async () => {
    const asOld = (json, _, { inclusionProof }) => {
      json.mediaType = json.mediaType.replace("0.2", "0.1");
      delete inclusionProof.checkpoint;
    };
    expect((await verifyChanged(V2, asOld)).identity).toBe(IDENTITY);
    const root = JSON.parse(readFileSync(caseOf("rekor2-happy-path").wanted.trustedRoot));
    for (const log of root.tlogs) {
      log.checkpointKeyId = { keyId: Buffer.from(log.logId.keyId, "base64").toString("base64", 0, 4) };
    }
    const trustedRoot = join(folderWith({ "root.json": JSON.stringify(root) }), "root.json");
    expect((await verifyChanged("rekor2-happy-path", () => {}, { trustedRoot })).logIndex).toBe(735);
  });

  test("a signed statement about another file is refused", async () => {
    await expect(
      verifyChanged("happy-path-intoto-in-dsse-v3", () => {}, {}, Buffer.from("other")),
    ).rejects.toThrow(/statement is not about/);
  });

  const toLegacy = ({ messageSignature }, { x509CertificateChain }, entry) => ({
    base64Signature: messageSignature.signature,
    cert: btoa(
      `-----BEGIN CERTIFICATE-----\n${x509CertificateChain.certificates[0].rawBytes}\n-----END CERTIFICATE-----\n`,
    ),
    rekorBundle: {
      SignedEntryTimestamp: entry.inclusionPromise.signedEntryTimestamp,
      Payload: {
        body: entry.canonicalizedBody,
        integratedTime: Number(entry.integratedTime),
        logIndex: Number(entry.logIndex),
        logID: Buffer.from(entry.logId.keyId, "base64").toString("hex"),
      },
    },
  });

  test("a keyless signature verifies as cosign's legacy bundle, but not without its log entry", async () => {
    expect(await verifyChanged(V2, toLegacy)).toEqual({
      identity: IDENTITY,
      issuer: ISSUER,
      signedAt: "2023-07-12T15:56:36Z",
      logIndex: 27246492,
    });
    await expect(
      verifyChanged(V2, (...parts) => ({ ...toLegacy(...parts), rekorBundle: null })),
    ).rejects.toMatchObject({
      message: expect.stringContaining("nothing proves when"),
      hint: expect.stringContaining("use the bundle"),
    });
  });

  test("and as an image's .sig layer, where it must then be an image signature", () => {
    const { artifact, bundle, wanted } = caseOf(V2);
    const json = JSON.parse(readFileSync(bundle));
    const { base64Signature, cert, rekorBundle } = toLegacy(
      json,
      json.verificationMaterial,
      json.verificationMaterial.tlogEntries[0],
    );
    const folder = folderWith();
    const layout = new Layout(join(folder, "image"));
    const image = layout.image([Buffer.alloc(1024)]).descriptor;
    const annotations = {
      "dev.cosignproject.cosign/signature": base64Signature,
      "dev.sigstore.cosign/certificate": atob(cert),
      "dev.sigstore.cosign/bundle": JSON.stringify(rekorBundle),
    };
    const layer = {
      ...layout.blob("", readFileSync(artifact)),
      mediaType: "application/vnd.dev.cosign.simplesigning.v1+json",
      annotations,
    };
    layout.tag("v1", image);
    layout.tag(`${image.digest.replace(":", "-")}.sig`, layout.blob("manifest.v1+json", { layers: [layer] }));
    // That is the last check, so all of the keyless ones have passed.
    expect(installer(["verify", `oci:${folder}/image`, ...flagsFor(wanted)]).stderr).toContain(
      "what was signed is not an image signature",
    );
  });

  test("a damaged bundle is refused by a named check, or still says the same", async () => {
    const cases = [V3, "rekor2-dsse-happy-path", "managed-key-happy-path"];
    const good = await Promise.all(cases.map((name) => verifyChanged(name, () => {})));
    const places = (value) =>
      Object.entries(value).flatMap(([key, member]) => [
        [value, key],
        ...(typeof member === "object" ? places(member) : []),
      ]);
    const flipped = (text, at) => {
      const bytes = Buffer.from(String(text), "base64");
      bytes[at % bytes.length] ^= 1 << (at % 8);
      return bytes.toString("base64");
    };
    const damage = fc.oneof(
      { weight: 4, arbitrary: fc.nat() },
      { weight: 1, arbitrary: fc.constantFrom(null, "", "-1", [], {}, [null], true) },
    );
    const holds = async (index, place, harm) => {
      const outcome = await verifyChanged(cases[index], (json) => {
        const [holder, key] = places(json)[place % places(json).length];
        holder[key] = typeof harm === "number" ? flipped(holder[key], harm) : harm;
      }).catch((error) => error);
      if (outcome instanceof Error) {
        expect([outcome.category, outcome.message]).toEqual([
          "content",
          expect.stringMatching(/^the .* check failed/),
        ]);
      } else {
        expect([outcome.identity, outcome.key]).toEqual([good[index].identity, good[index].key]);
      }
    };
    await fc.assert(fc.asyncProperty(fc.nat(cases.length - 1), fc.nat(), damage, holds), {
      seed: 1,
      numRuns: 400,
    });
  });
});
