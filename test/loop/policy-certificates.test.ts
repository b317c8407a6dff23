// policy.json's `fulcio`, `pki` and Rekor keys, with a CA and a log that the test makes. A skopeo that knows them all is
// given the same policy.

import { createHash, createPublicKey, generateKeyPairSync, sign } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { ALL, canRun } from "../support/capabilities.ts";
import { oci, recipeFor, useLocalMachine } from "../support/fixtures.ts";
import { file, makeImage, sha256 } from "../support/images.ts";
import { SKOPEO_COPY } from "../support/registry.ts";

const NAME = "registry.example.test/os";
const ISSUER = "https://login.example.test";
const EMAIL = "ada@example.test";
const WORKFLOW = "https://ci.example.test/os/build.yml@refs/heads/main";
const ISSUED_AT = Date.parse("2024-01-01T00:00:00Z") / 1000;
const FULCIO = "1.3.6.1.4.1.57264.1";

const CA = "basicConstraints = critical, CA:true\nkeyUsage = critical, keyCertSign";
const signer = (names, more = "") =>
  `keyUsage = critical, digitalSignature\nextendedKeyUsage = codeSigning\nsubjectAltName = critical, ${names}
${FULCIO}.8 = ASN1:UTF8String:${ISSUER}\n${more}`;
const TEN_MINUTES = "20240101001000Z";
/** Each with its issuer, its extensions and its end. A root is its own issuer. */
const CERTIFICATES = {
  root: ["root", CA],
  rogue: ["rogue", CA],
  middle: ["root", CA],
  limited: ["root", `${CA}\nnameConstraints = permitted;email:other.test`],
  person: ["middle", signer(`email:${EMAIL}`), TEN_MINUTES],
  workflow: ["middle", signer(`URI:${WORKFLOW}`, `${FULCIO}.9 = ASN1:UTF8String:${WORKFLOW}`), TEN_MINUTES],
  lasting: ["middle", signer(`email:${EMAIL}, DNS:build.example.test`)],
  server: ["middle", `extendedKeyUsage = serverAuth\nsubjectAltName = email:${EMAIL}`],
  forged: ["rogue", signer(`email:${EMAIL}`)],
  outside: ["limited", signer(`email:${EMAIL}`)],
  child: ["lasting", signer(`email:${EMAIL}`)],
};

const REKOR = { rekorPublicKeyPath: "HERE/rekor.pub" };
const KEY = { keyPath: "HERE/person.pub" };
const fulcio = (more) => ({
  fulcio: { caPath: "HERE/root.crt", oidcIssuer: ISSUER, subjectEmail: EMAIL, ...more },
  ...REKOR,
});
const pki = (more) => ({ pki: { caRootsPath: "HERE/root.crt", subjectEmail: EMAIL, ...more } });
const asWorkflow = (buildSignerURI) => fulcio({ subjectEmail: undefined, buildSignerURI });
const UNLOGGED = { by: "lasting", log: null };

// Each row has the situation, the requirement, how the signature differs from the usual one, and the refusal.
const QUICK = [
  ["Fulcio", fulcio(), {}],
  [
    "Fulcio, a root that the signature brings",
    fulcio(),
    { by: "forged", chain: ["rogue"] },
    /not lead to a root/,
  ],
  ["a PKI", pki(), UNLOGGED],
  ["a key, not logged", { ...KEY, ...REKOR }, { log: null }, /no Rekor entry/],
];
const MORE = [
  ["a key and a log", { ...KEY, ...REKOR }, { certificate: null }],
  [
    "a key and several logs",
    { ...KEY, rekorPublicKeyPaths: ["HERE/other.pub", "HERE/rekor.pub"] },
    { certificate: null },
  ],
  ["a key, and a log that is not asked for", KEY, { log: "other" }],
  ["another key", { keyPath: "HERE/lasting.pub", ...REKOR }, {}, /another key/],
  ["another log", fulcio(), { log: "other" }, /log with another key/],
  [
    "an entry whose time was changed",
    fulcio(),
    { minutes: 60, shownMinutes: 5 },
    /promise could not be verified/,
  ],
  ["an entry for other content", fulcio(), { loggedPayload: "other" }, /log entry check/],
  [
    "an entry for another certificate",
    fulcio(),
    { loggedCertificate: "lasting" },
    /names another certificate/,
  ],
  ["Fulcio, not logged", fulcio(), { log: null }, /no Rekor entry/],
  ["Fulcio, logged after the certificate's end", fulcio(), { minutes: 11 }, /expired/],
  ["Fulcio, no certificate", fulcio(), { certificate: null }, /has none/],
  ["Fulcio, another's certificate", fulcio(), { by: "forged", certificate: "person" }, /another key/],
  ["Fulcio, no intermediate", fulcio(), { chain: [] }, /not lead to a root/],
  ["Fulcio, another address", fulcio({ subjectEmail: "bob@example.test" }), {}, /not \\"bob@/],
  ["Fulcio, another issuer", fulcio({ oidcIssuer: "https://other.test" }), {}, /OIDC issuer is/],
  ["Fulcio, another image", fulcio(), { digest: sha256("other") }, /for another image/],
  ["a workflow", asWorkflow(WORKFLOW), { by: "workflow" }],
  ["another workflow", asWorkflow(`${WORKFLOW}-2`), { by: "workflow" }, /build signer is/],
  ["a person for a workflow", asWorkflow(WORKFLOW), {}, /build signer is/],
  ["a workflow as an address", fulcio({ subjectEmail: WORKFLOW }), { by: "workflow" }, /buildSignerURI/],
  [
    "a PKI with the policy's intermediate",
    pki({ caIntermediatesPath: "HERE/middle.crt" }),
    { ...UNLOGGED, chain: [] },
  ],
  [
    "a PKI, a root among its intermediates",
    pki({ caIntermediatesPath: "HERE/rogue.crt" }),
    { by: "forged" },
    /not lead to a root/,
  ],
  ["a PKI's host", pki({ subjectHostname: "build.example.test" }), UNLOGGED],
  ["a PKI, another host", pki({ subjectHostname: ".example.test" }), UNLOGGED, /identity check/],
  ["a PKI, expired", pki(), {}, /expired/],
  ["a PKI, a server's certificate", pki(), { by: "server" }, /not for signing code/],
  ["a PKI, issued by a signer", pki(), { by: "child", chain: ["lasting", "middle"] }, /not a CA/],
  ["a PKI, outside its issuer's names", pki(), { by: "outside", chain: ["limited"] }, /2\.5\.29\.30/],
  ["a policy with Fulcio and no log", { fulcio: fulcio().fulcio }, {}, /needs a Rekor key/],
  ["a policy with Fulcio and a key", { ...fulcio(), ...KEY }, {}, /exactly one of/],
  ["a policy with no subject", fulcio({ subjectEmail: undefined }), {}, /needs .*subjectEmail/],
  ["a policy with an unknown subject", fulcio({ subjectRegExp: ".*" }), {}, /unknown key/],
  ["a policy with an empty list of logs", { ...KEY, rekorPublicKeyPaths: [] }, {}, /an empty/],
];

describe.runIf(canRun("loop"))("certificates and logs in policy.json", () => {
  const machine = useLocalMachine({ keepDisks: true });
  const path = (name) => join(machine.folder, name);
  const read = (name) => readFileSync(path(name), "utf8");
  const logKeys = {};
  let hasNewSkopeo;

  beforeAll(async () => {
    await makeImage(machine, [[file("release")]]);
    const issuing = Object.entries(CERTIFICATES).map(
      ([name, [issuer, , end = "20991231000000Z"]]) => `
      openssl req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout ${name}.key -subj /CN=${name} -out request
      openssl ca -batch -notext -rand_serial -config ca.cnf -extensions ${name} -in request -out ${name}.crt \\
        -keyfile ${issuer}.key ${issuer === name ? "-selfsign" : `-cert ${issuer}.crt`} -startdate 20240101000000Z -enddate ${end}`,
    );
    const sections = Object.entries(CERTIFICATES).map(
      ([name, [, extensions]]) => `[${name}]\n${extensions}\n`,
    );
    await machine.sh(
      `cat > ca.cnf; touch index; mkdir -p run home/.config/containers; ${issuing.join("")}
      ${SKOPEO_COPY} oci:image:v1 dir:signed`,
      `[ca]\ndefault_ca = own\n[own]\ndatabase = index\nserial = serial\nnew_certs_dir = .\ndefault_md = sha256
policy = any\n[any]\ncommonName = supplied\n${sections.join("")}`,
    );
    for (const name of ["rekor", "other"]) {
      logKeys[name] = generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey;
    }
    for (const name of ["rekor", "other", "person", "lasting"]) {
      const key = createPublicKey(logKeys[name] ?? read(`${name}.key`));
      writeFileSync(path(`${name}.pub`), key.export({ type: "spki", format: "pem" }));
    }
    hasNewSkopeo = Number(/version 1\.(\d+)/.exec(await machine.sh("skopeo --version"))?.[1]) >= 22;
  });

  /** What Rekor gives cosign for an upload. The members that it signs are in sorted order. */
  function rekorBundle(
    signature,
    payload,
    signerPem,
    { log = "rekor", minutes = 5, shownMinutes = minutes },
  ) {
    const spec = {
      data: { hash: { algorithm: "sha256", value: sha256(payload).slice(7) } },
      signature: { content: signature, publicKey: { content: btoa(signerPem) } },
    };
    const keyBytes = createPublicKey(logKeys[log]).export({ type: "spki", format: "der" });
    const entry = {
      body: btoa(JSON.stringify({ apiVersion: "0.0.1", kind: "hashedrekord", spec })),
      integratedTime: ISSUED_AT + minutes * 60,
      logID: createHash("sha256").update(keyBytes).digest("hex"),
      logIndex: 7,
    };
    return JSON.stringify({
      SignedEntryTimestamp: sign("sha256", Buffer.from(JSON.stringify(entry)), logKeys[log]).toString(
        "base64",
      ),
      Payload: { ...entry, integratedTime: ISSUED_AT + shownMinutes * 60 },
    });
  }

  /** Writes the signature as skopeo does beside a `dir:` image. */
  function signImage(how) {
    const {
      by = "person",
      certificate = by,
      loggedCertificate = certificate,
      chain = ["middle", "root"],
    } = how;
    const critical = {
      identity: { "docker-reference": NAME },
      image: { "docker-manifest-digest": how.digest ?? sha256(read("signed/manifest.json")) },
      type: "cosign container image signature",
    };
    const payload = JSON.stringify({ critical, optional: null });
    const signature = sign("sha256", Buffer.from(payload), read(`${by}.key`)).toString("base64");
    const annotations = { "dev.cosignproject.cosign/signature": signature };
    if (certificate) {
      annotations["dev.sigstore.cosign/certificate"] = read(`${certificate}.crt`);
      annotations["dev.sigstore.cosign/chain"] = chain.map((name) => read(`${name}.crt`)).join("");
    }
    if (how.log !== null) {
      const signerPem = read(loggedCertificate ? `${loggedCertificate}.crt` : `${by}.pub`);
      annotations["dev.sigstore.cosign/bundle"] = rekorBundle(
        signature,
        how.loggedPayload ?? payload,
        signerPem,
        how,
      );
    }
    const mimeType = "application/vnd.dev.cosign.simplesigning.v1+json";
    const stored = JSON.stringify({ mimeType, payload: btoa(payload), annotations });
    writeFileSync(path("signed/signature-1"), `\0sigstore-json\n${stored}`);
  }

  test.for(ALL ? [...QUICK, ...MORE] : QUICK)("%s", async ([situation, members, how, refusal]) => {
    signImage(how);
    const signedIdentity = { type: "exactRepository", dockerRepository: NAME };
    const policy = JSON.stringify({ default: [{ type: "sigstoreSigned", ...members, signedIdentity }] });
    writeFileSync(path("home/.config/containers/policy.json"), policy.replaceAll("HERE", machine.folder));

    const before = "HOME=$PWD/home";
    const { status, stdout } = await machine.run(recipeFor([["/"]], oci("dir:signed")), {
      flags: "plan --json",
      before,
    });
    expect(stdout).toMatch(refusal ?? /for its signature/);
    const refusedStatus = situation.startsWith("a policy with") ? 3 : 4;
    expect(status).toBe(refusal ? refusedStatus : 0);

    // skopeo 1.22 does not know buildSignerURI.
    if (hasNewSkopeo && !members.fulcio?.buildSignerURI) {
      const theirs = await machine.exec(`${before} skopeo copy --quiet dir:signed dir:copy`);
      expect(theirs.status === 0, theirs.stderr).toBe(!refusal);
    }
  });
});
