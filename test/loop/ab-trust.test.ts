import { beforeAll, beforeEach, describe, expect, test } from "vitest";
import { abRecipe, useAbSystem } from "../support/ab.ts";
import { canRun } from "../support/capabilities.ts";
import { oci } from "../support/fixtures.ts";
import { quote } from "../support/machine.ts";
import { faultyProxy } from "../support/network.ts";
import { cosignFunction } from "../support/signing.ts";

describe.runIf(canRun("loop"))("what an A/B system trusts", () => {
  const system = useAbSystem();
  const { machine, images } = system;
  const AT_HOME = { before: "HOME=$PWD/home" };
  const put = (path, text) => `printf %s ${quote(text)} | install -D -m 644 /dev/stdin ${path}`;
  const wantingKey = (keyPath) =>
    JSON.stringify({
      default: [{ type: "sigstoreSigned", keyPath, signedIdentity: { type: "matchRepository" } }],
    });

  beforeAll(async () => {
    const { host } = system.registry;
    for (const name of ["v1", "signed", "unsigned"]) {
      await system.build(name);
    }
    await system.publish("v1");
    await machine.sh(`${cosignFunction()}; export COSIGN_PASSWORD=
      cosign generate-key-pair; cosign sign --yes --tlog-upload=false --key cosign.key ${host}/os:signed
      for name in signed unsigned; do ${machine.program} delta create oci:image:v1 ${host}/os:$name $name.delta; done
      ${put("home/.config/containers/registries.conf", `[aliases]\nshort = "${host}/os"`)}
      ${put("home/.config/containers/registries.d/all.yaml", "default-docker:\n  use-sigstore-attachments: true")}`);
    await machine.install(
      abRecipe(oci("short:main"), { sizes: { root: 48, shared: 96, boot: 48 } }),
      AT_HOME,
    );
    await system.save();
  });
  beforeEach(() => Promise.all([system.restore(), machine.sh("rm -f home/.config/containers/policy.json")]));

  test.for([
    [
      "this machine's",
      () => machine.sh(put("home/.config/containers/policy.json", wantingKey("cosign.pub"))),
    ],
    [
      "the disk's own",
      () =>
        system.look(
          `etc a; cp cosign.pub a/etc/; ${put("a/etc/containers/policy.json", wantingKey("/etc/cosign.pub"))}`,
        ),
    ],
  ])(
    "%s policy.json holds for upgrades and deltas, under the name that a short one was taken for",
    async ([, setUp]) => {
      await setUp();
      await system.publish("unsigned");
      for (const words of ["upgrade", "upgrade --delta unsigned.delta"]) {
        expect((await system.run(words, { ...AT_HOME, status: 4 })).stderr).toContain(
          "asks for sigstoreSigned",
        );
      }
      await system.publish("signed");
      expect((await system.run("upgrade --dry-run", AT_HOME)).stdout).toContain(
        `${system.registry.host}/os:main`,
      );
      expect((await system.run("upgrade --delta signed.delta", AT_HOME)).stdout).toContain(
        images.signed.digest,
      );
    },
  );

  test("one place for signatures that errs does not hide a good one in another", async () => {
    const { digest } = images.signed;
    const tag = digest.replace(":", "-");
    const manifest = await machine.sh(
      `skopeo inspect --raw --tls-verify=false docker://${system.registry.host}/os:${tag}.sig | sha256sum`,
    );
    const referrers = {
      manifests: [{ digest: "odd" }, { digest: `sha256:${manifest.slice(0, 64)}`, size: 1 }],
    };
    const { host } = await faultyProxy(system.registry, ({ url, send }) => {
      if (url.endsWith(".sig") || url.includes("/referrers/")) {
        return send({ status: url.endsWith(".sig") ? 403 : 500 });
      }
      return url.endsWith(tag) && send({ status: 200, body: JSON.stringify(referrers) });
    });
    const verify = (name) =>
      machine.exec(`${machine.program} verify --retries 0 --key cosign.pub ${host}/os:${name}`);
    expect([(await verify("signed")).status, (await verify("unsigned")).status]).toEqual([0, 6]);
  });

  test("abroot.json may have comments, which a rebase keeps; a near miss is refused, and another key warned of", async () => {
    const withLine = async (line) => {
      await system.restore();
      await system.look(`etc a; sed -i ${quote(`1a ${line}`)} a/etc/abroot/abroot.json`);
    };
    for (const key of ["verfy", "verification", "plain_http", "atuo", "key"]) {
      await withLine(`"${key}": "x",`);
      expect((await system.run("upgrade", { status: 3 })).stderr).toContain(
        `abroot.json:2: unknown key "${key}"`,
      );
    }
    await withLine('/* ours */ "colour": 1, "registryService": "", "TAG": "old",');
    const { stderr } = await system.run("rebase -n :signed");
    expect(stderr.match(/warning.*unknown.*/g)).toEqual([expect.stringContaining('"colour" has no effect')]);
    expect(
      await system.look('grep -io \'ours\\|"tag": "[a-z]*\' var/lib/abroot/etc/vos-a/abroot/abroot.json'),
    ).toBe('ours\n"tag": "signed');
  });
});
