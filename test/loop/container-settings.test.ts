// Gives the installer and skopeo the same policy.json, registries.conf and registries.d, and compares their verdicts.

import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { ALL, canRun } from "../support/capabilities.ts";
import { oci, recipeFor, useLocalMachine } from "../support/fixtures.ts";
import { file, Layout, layerOf, sha256 } from "../support/images.ts";
import { quote } from "../support/machine.ts";
import { freePort, SKOPEO_COPY, startRegistry } from "../support/registry.ts";
import { cosignFunction } from "../support/signing.ts";

const ACCEPT = { type: "insecureAcceptAnything" };
const REJECT = { type: "reject" };
const IN_REPOSITORY = { type: "matchRepository" };
const gpg = (more = {}) => ({ type: "signedBy", keyType: "GPGKeys", keyPath: "HERE/ours.gpg", ...more });
const sigstore = (more = {}) => ({ type: "sigstoreSigned", keyPath: "HERE/ours.pub", ...more });

const policy = (content) => ({ "policy.json": content });
const scoped = (scopes, fallback = REJECT, transport = "docker") =>
  policy({ default: [fallback], transports: { [transport]: scopes } });
const requiring = (...requirements) => policy({ default: requirements });
const table = (name, keys) =>
  `[[${name}]]\n${Object.entries(keys)
    .map(([key, value]) => `${key} = ${JSON.stringify(value)}\n`)
    .join("")}`;
const registry = (keys, ...mirrors) =>
  table("registry", { insecure: true, ...keys }) +
  mirrors.map((mirror) => table("registry.mirror", { insecure: true, ...mirror })).join("");
const conf = (...tables) => ({ "registries.conf": tables.join("") });
/** A name of another host, which leads to the first registry. */
const renamed = conf(registry({ prefix: "os.example.test", location: "MAIN" }));

// MAIN and SPARE are registries, DOWN is a closed port, and HERE is the test's folder. Each row has the situation, the
// settings, the name, and the image that must come of it. In MAIN, os/base has the tags plain, gpg, named, cosign,
// foreign and list; moved is the image gpg under a tag that was not signed. SPARE has os/base:plain and os/base:gpg.
const SCOPES = [
  ["the default accepts", {}, "MAIN/os/base:plain", "plain"],
  ["the default rejects", requiring(REJECT), "MAIN/os/base:plain"],
  ["every requirement counts", requiring(ACCEPT, REJECT), "MAIN/os/base:plain"],
  ["the transport's default", scoped({ "": [ACCEPT] }), "MAIN/os/base:plain", "plain"],
  ["another transport's default", scoped({ "": [ACCEPT] }, REJECT, "dir"), "MAIN/os/base:plain"],
  ["a registry", scoped({ MAIN: [ACCEPT] }), "MAIN/os/base:plain", "plain"],
  ["a host without its port", scoped({ "127.0.0.1": [ACCEPT] }), "MAIN/os/base:plain"],
  ["a namespace", scoped({ MAIN: [REJECT], "MAIN/os": [ACCEPT] }), "MAIN/os/base:plain", "plain"],
  ["the start of a word", scoped({ "MAIN/os/ba": [ACCEPT] }), "MAIN/os/base:plain"],
  ["a repository", scoped({ "MAIN/os": [ACCEPT], "MAIN/os/base": [REJECT] }), "MAIN/os/base:plain"],
  ["a tag", scoped({ "MAIN/os/base:plain": [ACCEPT] }), "MAIN/os/base:plain", "plain"],
  ["a tag, asked by digest", scoped({ "MAIN/os/base:plain": [ACCEPT] }), "MAIN/os/base@=plain"],
  ["a digest", scoped({ "MAIN/os/base@=plain": [ACCEPT] }), "MAIN/os/base@=plain", "plain"],
  ["a wildcard", { ...renamed, ...scoped({ "*.test": [ACCEPT] }) }, "os.example.test/os/base:plain", "plain"],
  [
    "the longer wildcard",
    { ...renamed, ...scoped({ "*.test": [ACCEPT], "*.example.test": [REJECT] }) },
    "os.example.test/os/base:plain",
  ],
  [
    "the name and not its location",
    { ...renamed, ...scoped({ MAIN: [ACCEPT] }) },
    "os.example.test/os/base:plain",
  ],
  ["a layout's parent", scoped({ HERE: [ACCEPT] }, REJECT, "oci"), "oci:image:plain", "plain"],
  ["a layout behind a link", scoped({ "HERE/image": [REJECT] }, ACCEPT, "oci"), "oci:link:plain"],
  ["a relative scope", scoped({ image: [REJECT] }, ACCEPT, "oci"), "oci:image:plain"],
  ["an archive", scoped({ "HERE/plain.tar": [REJECT] }, ACCEPT, "oci-archive"), "oci-archive:plain.tar"],
  ["a transport that nobody knows", scoped({ x: [REJECT] }, ACCEPT, "future"), "MAIN/os/base:plain", "plain"],
];
const BAD_POLICIES = [
  ["no default", policy({ transports: { docker: { "": [ACCEPT] } } })],
  ["an empty list", requiring()],
  ["an unknown key", policy({ default: [ACCEPT], transport: {} })],
  ["an unknown type", requiring({ type: "insecureAcceptAnythings" })],
  [
    "a key twice",
    policy('{"default": [{"type": "reject"}], "default": [{"type": "insecureAcceptAnything"}]}'),
  ],
  ["a comment", policy('{/* all */ "default": [{"type": "insecureAcceptAnything"}]}')],
  ["a mistake in a scope that is not used", scoped({ other: [gpg({ keyData: "AAAA" })] }, ACCEPT)],
].map(([name, settings]) => [`a policy with ${name}`, settings, "MAIN/os/base:plain"]);
const exactly = (dockerReference) => ({ signedIdentity: { type: "exactReference", dockerReference } });
const remapping = {
  signedIdentity: { type: "remapIdentity", prefix: "os.example.test", signedPrefix: "MAIN" },
};
const SIGNATURES = [
  ["OpenPGP", requiring(gpg()), "MAIN/os/base:gpg", "gpg"],
  ["OpenPGP, unsigned", requiring(gpg()), "MAIN/os/base:plain"],
  ["OpenPGP, another key", requiring(gpg({ keyPath: "HERE/theirs.gpg" })), "MAIN/os/base:gpg"],
  ["OpenPGP, a key in armour", requiring(gpg({ keyPath: "HERE/ours.asc" })), "MAIN/os/base:gpg", "gpg"],
  [
    "OpenPGP, several keys",
    requiring(gpg({ keyPath: undefined, keyPaths: ["HERE/theirs.gpg", "HERE/ours.asc"] })),
    "MAIN/os/base:gpg",
    "gpg",
  ],
  [
    "OpenPGP, a key in the policy",
    requiring(gpg({ keyPath: undefined, keyData: "KEY" })),
    "MAIN/os/base:gpg",
    "gpg",
  ],
  ["OpenPGP, a missing key", requiring(gpg({ keyPath: "HERE/none" })), "MAIN/os/base:gpg"],
  ["OpenPGP, two signers wanted", requiring(gpg(), gpg({ keyPath: "HERE/theirs.gpg" })), "MAIN/os/base:gpg"],
  [
    "OpenPGP, another image's signature",
    requiring(gpg({ signedIdentity: IN_REPOSITORY })),
    "MAIN/os/base:foreign",
  ],
  ["OpenPGP, no lookaside store", { ...requiring(gpg()), "registries.d/all.yaml": "" }, "MAIN/os/base:gpg"],
  ["a moved tag", requiring(gpg()), "MAIN/os/base:moved"],
  [
    "a moved tag, in the repository",
    requiring(gpg({ signedIdentity: IN_REPOSITORY })),
    "MAIN/os/base:moved",
    "gpg",
  ],
  ["a signed tag, asked by digest", requiring(gpg()), "MAIN/os/base@=gpg", "gpg"],
  ["the same, exactly", requiring(gpg({ signedIdentity: { type: "matchExact" } })), "MAIN/os/base@=gpg"],
  ["another registry", requiring(gpg({ signedIdentity: IN_REPOSITORY })), "SPARE/os/base:gpg"],
  [
    "another registry, by exact name",
    requiring(gpg(exactly("MAIN/os/base:gpg"))),
    "SPARE/os/base:gpg",
    "gpg",
  ],
  [
    "another registry, by repository",
    requiring(gpg({ signedIdentity: { type: "exactRepository", dockerRepository: "MAIN/os/base" } })),
    "SPARE/os/base:gpg",
    "gpg",
  ],
  ["another name", { ...renamed, ...requiring(gpg()) }, "os.example.test/os/base:gpg"],
  [
    "another name, remapped",
    { ...renamed, ...requiring(gpg(remapping)) },
    "os.example.test/os/base:gpg",
    "gpg",
  ],
  ["a signed folder", requiring(gpg(exactly("MAIN/os/base:gpg"))), "dir:signed", "gpg"],
  ["a signed folder, which has no name", requiring(gpg()), "dir:signed"],
  ["sigstore, with the tag", requiring(sigstore()), "MAIN/os/base:named", "named"],
  ["sigstore, in a folder", requiring(sigstore(exactly("MAIN/os/base:named"))), "dir:sigstored", "named"],
  ["cosign, which signs no tag", requiring(sigstore()), "MAIN/os/base:cosign"],
  [
    "cosign, in the repository",
    requiring(sigstore({ signedIdentity: IN_REPOSITORY })),
    "MAIN/os/base:cosign",
    "cosign",
  ],
  ["cosign, another key", requiring(sigstore({ signedIdentity: IN_REPOSITORY })), "MAIN/os/base:foreign"],
  ["cosign, only the index", requiring(sigstore({ signedIdentity: IN_REPOSITORY })), "MAIN/os/base:list"],
  [
    "sigstore, with attachments off",
    { ...requiring(sigstore()), "registries.d/all.yaml": "" },
    "MAIN/os/base:named",
  ],
  [
    "sigstore, with attachments off for one repository",
    {
      ...requiring(sigstore()),
      "registries.d/one.yaml": "docker:\n  MAIN/os/base:\n    use-sigstore-attachments: no",
    },
    "MAIN/os/base:named",
  ],
  ["sigstore wanted, OpenPGP there", requiring(sigstore()), "MAIN/os/base:gpg"],
];
const mirrored = (mirror, keys = {}) =>
  conf(registry({ location: "MAIN", ...keys }, { location: "SPARE", ...mirror }));
const REGISTRIES = [
  ["blocked", conf(registry({ location: "MAIN", blocked: true })), "MAIN/os/base:plain"],
  [
    "a blocked namespace",
    conf(registry({ location: "MAIN" }), registry({ location: "MAIN/os", blocked: true })),
    "MAIN/os/base:plain",
  ],
  [
    "a free namespace",
    conf(registry({ location: "MAIN", blocked: true }), registry({ location: "MAIN/os" })),
    "MAIN/os/base:plain",
    "plain",
  ],
  [
    "blocked in the first format",
    conf('[registries.block]\nregistries = ["MAIN"]\n[registries.insecure]\nregistries = ["MAIN"]'),
    "MAIN/os/base:plain",
  ],
  [
    "blocked by a drop-in",
    { "registries.conf.d/9.conf": registry({ location: "MAIN", blocked: true }) },
    "MAIN/os/base:plain",
  ],
  [
    "freed by a later drop-in",
    {
      "registries.conf.d/1.conf": registry({ location: "MAIN", blocked: true }),
      "registries.conf.d/2.conf": registry({ location: "MAIN" }),
    },
    "MAIN/os/base:plain",
    "plain",
  ],
  [
    "a backup among the drop-ins",
    { "registries.conf.d/9.conf.old": registry({ location: "MAIN", blocked: true }) },
    "MAIN/os/base:plain",
    "plain",
  ],
  ["a mirror comes first", mirrored({}), "MAIN/os/base:plain", "spare"],
  ["a mirror lacks the tag", mirrored({}), "MAIN/os/base:cosign", "cosign"],
  [
    "a mirror is down",
    conf(registry({ location: "MAIN" }, { location: "DOWN" }, { location: "SPARE" })),
    "MAIN/os/base:plain",
    "spare",
  ],
  [
    "the registry is down",
    conf(registry({ location: "DOWN" }, { location: "SPARE" })),
    "DOWN/os/base:plain",
    "spare",
  ],
  ["a blocked registry's mirror", mirrored({}, { blocked: true }), "MAIN/os/base:plain", "spare"],
  [
    "a blocked mirror",
    conf(mirrored({})["registries.conf"], registry({ location: "SPARE", blocked: true })),
    "MAIN/os/base:plain",
    "plain",
  ],
  [
    "mirrors only by digest, for a tag",
    mirrored({}, { "mirror-by-digest-only": true }),
    "MAIN/os/base:plain",
    "plain",
  ],
  [
    "a mirror for digests, for one",
    mirrored({ "pull-from-mirror": "digest-only" }),
    "MAIN/os/base@=spare",
    "spare",
  ],
  ["a mirror for tags, for a digest", mirrored({ "pull-from-mirror": "tag-only" }), "MAIN/os/base@=spare"],
  [
    "a signed image from a mirror",
    { ...mirrored({}, { blocked: true }), ...requiring(gpg()) },
    "MAIN/os/base:gpg",
    "gpg",
  ],
  [
    "a prefix with a namespace",
    conf(registry({ prefix: "os.example.test/team", location: "SPARE/os" })),
    "os.example.test/team/base:plain",
    "spare",
  ],
  [
    "a wildcard's mirror",
    conf(registry({ prefix: "*.example.test", blocked: true }, { location: "SPARE" })),
    "os.example.test/os/base:plain",
    "spare",
  ],
  [
    "Docker Hub's place",
    conf(registry({ prefix: "docker.io/library", location: "SPARE/os" })),
    "base:plain",
    "spare",
  ],
  ["a location with a scheme", conf(registry({ location: "http://MAIN" })), "MAIN/os/base:plain"],
  [
    "a registry twice, in conflict",
    conf(registry({ location: "MAIN" }), registry({ location: "MAIN", blocked: true })),
    "MAIN/os/base:plain",
  ],
  ["a flag in quotes", conf(registry({ location: "MAIN", blocked: "true" })), "MAIN/os/base:plain"],
  ["a file that is no TOML", conf("[[registry]\n"), "MAIN/os/base:plain"],
];
const ROWS = [...SCOPES, ...BAD_POLICIES, ...SIGNATURES, ...REGISTRIES].filter(
  (_, index) => ALL || index % 3 === 0,
);

describe.runIf(canRun("loop"))("the machine's container settings", () => {
  const machine = useLocalMachine({ keepDisks: true });
  const digests = {};
  const places = {};
  let registries = [];
  let homes = 0;

  const filled = (text) =>
    text
      .replace(/\b(MAIN|SPARE|DOWN|HERE|KEY)\b/g, (name) => places[name])
      .replace(/@=(\w+)/g, (_, name) => `@${digests[name]}`);

  /** Writes the settings into a new home, and returns the variables for a command that is to use them. */
  function homeWith(settings) {
    const home = join(machine.folder, `home-${++homes}`);
    const usual = {
      ...requiring(ACCEPT),
      ...conf(registry({ location: "MAIN" }), registry({ location: "SPARE" })),
      "registries.d/all.yaml":
        "default-docker:\n  lookaside: file://HERE/lookaside\n  use-sigstore-attachments: true",
    };
    for (const [name, content] of Object.entries({ ...usual, ...settings })) {
      const path = join(home, ".config/containers", name);
      mkdirSync(dirname(path), { recursive: true });
      writeFileSync(path, filled(typeof content === "string" ? content : JSON.stringify(content)));
    }
    // A name that escaped the settings would end at a closed port.
    return `HOME=${home} HTTPS_PROXY=http://${places.DOWN} HTTP_PROXY=http://${places.DOWN} NO_PROXY=127.0.0.1`;
  }

  async function plan(variables, name, flags = "--json") {
    const recipe = JSON.stringify(recipeFor([["/"]], oci(filled(name))));
    return machine.exec(`${variables} ${machine.program} plan ${flags} --retries 0 - <<< ${quote(recipe)}`);
  }

  beforeAll(async () => {
    await machine.sh("mkdir main spare run");
    registries = await Promise.all(
      ["main", "spare"].map((name) => startRegistry(join(machine.folder, name))),
    );
    const [MAIN, SPARE] = registries.map(({ host }) => host);
    Object.assign(places, { MAIN, SPARE, DOWN: `127.0.0.1:${await freePort()}`, HERE: machine.folder });

    const layout = new Layout(join(machine.folder, "image"));
    for (const name of ["plain", "gpg", "named", "cosign", "foreign", "spare", "listed"]) {
      const { descriptor } = layout.image([await layerOf([file("release", name)])]);
      digests[name] = descriptor.digest;
      layout.tag(name, descriptor);
      if (name === "listed") {
        layout.tag("list", layout.index([descriptor]));
      }
    }
    const lookasideOf = (name) => `lookaside/os/base@${digests[name].replace(":", "=")}`;
    await machine.sh(`${cosignFunction()}
      export ${homeWith({})} GNUPGHOME=$PWD/gnupg COSIGN_PASSWORD=; mkdir -m 700 gnupg; trap 'gpgconf --kill all' EXIT
      for name in ours theirs; do
        gpg --batch --quiet --passphrase '' --quick-generate-key $name@example.test rsa2048 sign never
        gpg --export $name@ > $name.gpg
        cosign generate-key-pair --output-key-prefix $name
      done
      gpg --export --armor ours@ > ours.asc
      push() { ${SKOPEO_COPY} --preserve-digests "\${@:3}" oci:image:$1 docker://$2; }
      for name in plain named cosign foreign list; do push $name ${MAIN}/os/base:$name --all; done
      push gpg ${MAIN}/os/base:gpg --sign-by ours@example.test
      push gpg ${MAIN}/os/base:moved; push gpg ${SPARE}/os/base:gpg; push spare ${SPARE}/os/base:plain
      cosign sign --yes --tlog-upload=false --key ours.key --sign-container-identity ${MAIN}/os/base:named ${MAIN}/os/base:named
      for pair in ours:cosign ours:list theirs:foreign; do
        cosign sign --yes --tlog-upload=false --key \${pair%:*}.key ${MAIN}/os/base:\${pair#*:}
      done
      cp -r ${lookasideOf("gpg")} ${lookasideOf("foreign")}
      ${SKOPEO_COPY} docker://${MAIN}/os/base:gpg dir:signed
      ${SKOPEO_COPY} docker://${MAIN}/os/base:named dir:sigstored
      ${SKOPEO_COPY} oci:image:plain oci-archive:plain.tar
      ln -s image link`);
    places.KEY = readFileSync(join(machine.folder, "ours.gpg"), "base64");
  });
  afterAll(() => Promise.all(registries.map((server) => server.stop())));

  test.for(ROWS)("agree with skopeo: %s", async ([, settings, name, image]) => {
    const variables = homeWith(settings);
    const copy = `copy-${homes}`;
    const source = filled(/^(oci|dir|oci-archive):/.test(name) ? name : `docker://${name}`);
    const [ours, theirs] = await Promise.all([
      plan(variables, name),
      machine.exec(`${variables} skopeo copy --quiet --remove-signatures ${source} dir:${copy}`),
    ]);
    const verdicts = {
      installer: ours.status === 0 ? /accepts (\S+)/.exec(ours.stdout)[1] : undefined,
      skopeo:
        theirs.status === 0 ? sha256(readFileSync(join(machine.folder, copy, "manifest.json"))) : undefined,
    };
    const said = `${JSON.stringify(JSON.parse(ours.stdout).problems)}\n${theirs.stderr}`;
    expect(verdicts.installer, said).toBe(digests[image]);
    // Debian 12's skopeo is built without Sigstore.
    if (!theirs.stderr.includes("sigstore disabled")) {
      expect(verdicts.skopeo, said).toBe(digests[image]);
    }
    expect(ours.status, said).toBeOneOf([0, 3, 4, 6]);
  });

  const searching = (...lines) => conf(`${lines.join("\n")}\n`);
  const SEARCH = 'unqualified-search-registries = ["SPARE", "MAIN"]';
  test.for([
    ["an alias", searching(SEARCH, '[aliases]\n"os/base" = "MAIN/os/base"'), "os/base:plain", "plain"],
    ["the first registry that has it", searching(SEARCH), "os/base:plain", "spare"],
    ["a later one", searching(SEARCH), "os/base:cosign", "cosign"],
    [
      "none, if a person would have to choose",
      searching(SEARCH, 'short-name-mode = "enforcing"'),
      "os/base:plain",
    ],
  ])("a short name means %s", async ([, settings, name, image]) => {
    const { stdout } = await plan(homeWith(settings), name);
    expect(/accepts (\S+)/.exec(stdout)?.[1], stdout).toBe(digests[image]);
  });

  test.for([
    ["a name", "OS.Example.test", "os.example.test"],
    ["a setting", "os.example.test", "OS.Example.test"],
  ])("the case of the host in %s makes no difference", async ([, named, listed]) => {
    const settings = {
      ...conf(registry({ prefix: listed, location: "MAIN" })),
      ...scoped({ [listed]: [gpg()] }, ACCEPT),
    };
    const { stdout } = await plan(homeWith(settings), `${named}/os/base:plain`);
    expect(stdout).toContain("has no signature of that kind");
  });

  test("the plan and -v say which file decided, and a key without effect is warned of", async () => {
    const settings = { "registries.conf.d/1.conf": mirrored({}, { bloked: true })["registries.conf"] };
    const { stdout, stderr } = await plan(homeWith(settings), "MAIN/os/base:plain", "-v");
    for (const text of [stdout, stderr]) {
      expect(text).toContain(filled("1.conf has MAIN/os/base:plain at the mirror SPARE/os/base:plain"));
      expect(text).toContain(`policy.json accepts ${digests.spare} without a signature, by its default`);
    }
    expect(stderr).toContain('the key "bloked" has no effect there; did you mean "blocked"?');
  });

  test("a requirement that cannot be checked is a refusal", async () => {
    const settings = requiring(gpg({ keyType: "X509Certificates" }));
    const { status, stdout } = await plan(homeWith(settings), "MAIN/os/base:named");
    expect([status, stdout]).toEqual([4, expect.stringContaining("cannot be checked here")]);
  });
});
