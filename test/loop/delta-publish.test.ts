import { afterAll, beforeAll, beforeEach, describe, expect, test } from "vitest";
import { ALL, canRun } from "../support/capabilities.ts";
import { appLayer, BASE, noise, useDeltas } from "../support/deltas.ts";
import { file, sha256 } from "../support/images.ts";
import { faultyProxy } from "../support/network.ts";
import { DELTA_TYPE, fallbackTag, indexOf, Repository, referrersApi } from "../support/referrers.ts";
import { SKOPEO_COPY, startRegistry } from "../support/registry.ts";

describe.runIf(canRun("loop"))("delta publish", () => {
  const deltas = useDeltas();
  const { machine, images } = deltas;
  let registry;
  let repository;
  let name;
  let count = 0;

  const push = (tag) =>
    machine.sh(
      `${SKOPEO_COPY} --all --preserve-digests oci:image:${tag} docker://${registry.host}/${name}:${tag}`,
    );
  const words = (old, { host = registry.host, tag = "v2", flags = "" } = {}) =>
    `publish oci:image:${old} ${host}/${name}:${tag} --level 3 ${flags}`;
  const publish = async (old, options) => (await deltas.json(words(old, options))).deltas;
  const listed = async () => (await repository.referrers(images.v2.digest)).map(({ digest }) => digest);
  const isTagWrite = ({ method, url }) => method === "PUT" && url.endsWith(fallbackTag(images.v2.digest));

  beforeAll(async () => {
    registry = await startRegistry(machine.folder);
    await deltas.build("v0", [BASE, appLayer("v0")]);
  });
  afterAll(() => registry.stop());
  beforeEach(() => {
    name = `os${count++}`;
    repository = new Repository(registry, name);
    return push("v2");
  });

  test("lists one delta for each old image at the fallback tag, beside what other tools listed", async () => {
    const foreign = {
      ...(await repository.putArtifact("application/x-signature", "signed")),
      annotations: { kept: "yes" },
      urls: ["https://kept.example/"],
    };
    await repository.setReferrers(images.v2.digest, [foreign]);
    expect(await publish("v1", { flags: "--dry-run" })).toMatchObject([{ outcome: "planned" }]);
    expect(await listed()).toEqual([foreign.digest]);

    const [first] = await publish("v1");
    expect(first).toMatchObject({
      outcome: "published",
      baseline: images.v1.digest,
      changedBytes: images.v2.layers[1].size,
    });
    const [second] = await publish("v0");
    expect(await publish("v1", { flags: "--level 1" })).toMatchObject([
      { outcome: "exists", delta: first.delta },
    ]);
    expect(await publish("v1", { flags: "--force" })).toMatchObject([
      { outcome: "published", delta: first.delta },
    ]);
    expect(await listed()).toEqual([foreign.digest, first.delta, second.delta]);

    const [replacement] = await publish("v1", { flags: "--force --level 19" });
    expect(await listed()).toEqual([foreign.digest, second.delta, replacement.delta]);
    expect(await repository.referrers(images.v2.digest)).toMatchObject([
      foreign,
      { artifactType: DELTA_TYPE },
      { artifactType: DELTA_TYPE },
    ]);

    // skopeo checks the blobs as it copies them.
    await machine.sh(`${SKOPEO_COPY} docker://${registry.host}/${name}@${first.delta} dir:out/delta`);
    expect(JSON.parse(deltas.read("out/delta/manifest.json"))).toMatchObject({
      subject: { digest: images.v2.digest },
      annotations: { "dev.installer.delta.baseline": images.v1.digest },
      layers: [
        {
          size: first.bytes,
          annotations: {
            "dev.installer.delta.layer": images.v2.diffIds[1],
            "dev.installer.delta.sources": images.v1.diffIds[1],
          },
        },
      ],
    });
    expect(first.bytes).toBeLessThan(2000);
  });

  test("uses no tag where the registry has the API, and deletes what it replaces", async () => {
    const known = new Map();
    const { host, requests } = await faultyProxy(registry, referrersApi(known));
    const [other] = await publish("v0", { host });
    await publish("v1", { host });
    expect(await publish("v1", { host })).toMatchObject([{ outcome: "exists" }]);
    const [replacement] = await publish("v1", { host, flags: "--force --level 19" });
    expect([...known.keys()]).toEqual([other.delta, replacement.delta]);
    expect(requests.filter(isTagWrite)).toEqual([]);
  });

  test("gives each platform of an index its own delta", async () => {
    const build = (tag, version, architecture) =>
      deltas.build(tag, [appLayer(version, architecture)], { architecture });
    const old = [await build("a1", "1", "amd64"), await build("b1", "1", "arm64")];
    const added = await build("c2", "2", "riscv64");
    const current = [await build("a2", "2", "amd64"), await build("b2", "2", "arm64")];
    const attestation = { ...images.other.descriptor, platform: { os: "unknown", architecture: "unknown" } };
    deltas.layout.tag("all1", deltas.layout.index(old.map(({ descriptor }) => descriptor)));
    deltas.layout.tag(
      "all2",
      deltas.layout.index([...[...current, added].map(({ descriptor }) => descriptor), attestation]),
    );
    await push("all2");

    expect(await publish("all1", { tag: "all2", flags: "--platform linux/arm64" })).toMatchObject([
      { platform: "linux/arm64" },
    ]);
    const { stdout, stderr } = await deltas.run(words("all1", { tag: "all2" }));
    expect(stdout).toMatch(/^linux\/amd64: published .*\nlinux\/arm64: .* is published already.*\n$/);
    expect(stderr).toContain("linux/riscv64 gets no delta");
    for (const [index, { digest }] of current.entries()) {
      expect(await repository.referrers(digest)).toMatchObject([
        { annotations: { "dev.installer.delta.baseline": old[index].digest } },
      ]);
    }
    expect(await deltas.refusal(words("c2"))).toContain("the old image is for riscv64");
  });

  test("publishes nothing that saves nothing, and only to a registry", async () => {
    await deltas.build("unrelated", [[file("app", noise("unrelated", 1000))]]);
    expect(await publish("unrelated")).toMatchObject([{ outcome: "needless" }]);
    expect(await publish("v2")).toMatchObject([{ outcome: "needless", changedBytes: 0 }]);
    await expect(listed()).rejects.toThrow("404");
    expect((await deltas.run("publish oci:image:v1 oci:image:v2", { status: 2 })).stderr).toContain(
      "not in a registry",
    );
  });

  test("mends a delta whose blob is gone, and a list that names a deleted manifest", async () => {
    const deleted = await repository.putArtifact("application/x-sbom", "deleted");
    const kept = await repository.putArtifact("application/x-sbom", "kept");
    await repository.setReferrers(images.v2.digest, [deleted, kept]);
    const remove = (kind, { digest }) =>
      machine.sh(
        `rm -r registry/docker/registry/v2/repositories/${name}/${kind}/${digest.replace(":", "/")}`,
      );
    await remove("_manifests/revisions", deleted);
    const [{ delta }] = await publish("v1");

    const [patch] = (await repository.manifest(delta)).layers;
    await remove("_layers", patch);
    expect(await publish("v1")).toMatchObject([{ outcome: "published", delta }]);
    expect(sha256(await repository.blob(patch))).toBe(patch.digest);
    expect(await listed()).toEqual([kept.digest, delta]);
  });

  test.for([
    ["an empty list", { status: 200, body: JSON.stringify(indexOf([])) }],
    ["a web page", { status: 200, body: "<html>" }],
    ["401 without a challenge", { status: 401 }],
  ])("uses the tag where a registry that claims the API answers it with %s", async ([, answer]) => {
    const { host } = await faultyProxy(registry, async ({ url, send, upstream }) => {
      const reply = url.includes("/referrers/") ? answer : await upstream();
      return send({ ...reply, headers: { ...reply.headers, "oci-subject": images.v2.digest } });
    });
    const [{ delta }] = await publish("v1", { host });
    expect(await listed()).toEqual([delta]);
    expect(await publish("v1", { host })).toMatchObject([{ outcome: "exists" }]);
  });

  test.for(["before, where conditions hold", "after"])(
    "keeps what another client lists just %s",
    async (when) => {
      const foreign = await repository.putArtifact("application/x-signature", "signed");
      const { host } = await faultyProxy(registry, async (exchange) => {
        if (!isTagWrite(exchange) || exchange.nth > 1) {
          return false;
        }
        const isRefused = when !== "after" && exchange.headers["if-none-match"] === "*";
        const early = when === "after" ? await exchange.upstream() : undefined;
        await repository.setReferrers(images.v2.digest, [foreign]);
        return exchange.send(isRefused ? { status: 412 } : (early ?? (await exchange.upstream())));
      });
      const [{ delta }] = await publish("v1", { host });
      expect(await listed()).toEqual([foreign.digest, delta]);
    },
  );

  test("does not overwrite a tag that it cannot read, or that is no list", async () => {
    const tag = fallbackTag(images.v2.digest);
    const { host, requests } = await faultyProxy(
      registry,
      ({ url, method, send }) => method === "GET" && url.endsWith(tag) && send({ status: 403 }),
    );
    await deltas.run(words("v1", { host }), { status: 6 });
    expect(requests.filter(isTagWrite)).toEqual([]);

    const image = await repository.manifest("v2");
    await repository.putManifest(image, tag);
    expect((await deltas.run(words("v1"), { status: 4 })).stderr).toContain("it is not an index");
    expect(await repository.manifest(tag)).toEqual(image);
  });

  test.for(ALL ? [400, 412] : [400])(
    "fails where the tag is immutable, and the registry answers %i",
    async (status) => {
      const { host } = await faultyProxy(
        registry,
        (exchange) => isTagWrite(exchange) && exchange.send({ status }),
      );
      expect((await deltas.run(words("v1", { host }), { status: 6 })).stderr).toContain("tags are immutable");
    },
  );

  test("asks for a token that may push, though the challenge names only pulling", async () => {
    const auth = btoa("ada:secret");
    const { host } = await faultyProxy(registry, ({ url, method, headers, send }) => {
      if (url.startsWith("/token")) {
        const mayPush =
          headers.authorization === `Basic ${auth}` && decodeURIComponent(url).endsWith(`${name}:pull,push`);
        return send({ status: 200, body: JSON.stringify({ token: mayPush ? "writer" : "reader" }) });
      }
      if (!headers.authorization) {
        const challenge = `Bearer realm="http://${headers.host}/token",scope="repository:${name}:pull"`;
        return send({ status: 401, headers: { "www-authenticate": challenge } });
      }
      return (
        !["GET", "HEAD"].includes(method) &&
        headers.authorization !== "Bearer writer" &&
        send({ status: 403 })
      );
    });
    deltas.write("none.json", {});
    deltas.write("auth.json", { auths: { [host]: { auth } } });
    const { stderr } = await deltas.run(words("v1", { host, flags: "--authfile none.json" }), { status: 6 });
    expect(stderr).toContain("pushing needs a login");
    const [{ delta }] = await publish("v1", { host, flags: "--authfile auth.json" });
    expect(await listed()).toEqual([delta]);
  });

  test("follows redirects of every request with its body, and takes each server's own login", async () => {
    const gated = (login, fault) =>
      faultyProxy(registry, (exchange) =>
        exchange.headers.authorization === `Basic ${btoa(login)}`
          ? fault?.(exchange)
          : exchange.send({ status: 401, headers: { "www-authenticate": 'Basic realm="r"' } }),
      );
    const back = await gated("back:hunter2");
    const statuses = { POST: 302, PUT: 308 };
    const { host } = await gated("front:hunter3", ({ url, method, send }) =>
      send({ status: statuses[method] ?? 307, headers: { location: `http://${back.host}${url}` } }),
    );
    const auths = { [host]: { auth: btoa("front:hunter3") }, [back.host]: { auth: btoa("back:hunter2") } };
    deltas.write("auth.json", { auths });
    const [{ delta }] = await publish("v1", { host, flags: "--authfile auth.json" });
    expect(await listed()).toEqual([delta]);
    expect(new Set(back.requests.map(({ headers }) => headers.authorization))).toEqual(
      new Set([undefined, `Basic ${btoa("back:hunter2")}`]),
    );
  });

  test.runIf(ALL)("sends a blob again where its upload is redirected", async () => {
    const { host } = await faultyProxy(
      registry,
      ({ url, method, send }) =>
        method === "PUT" && send({ status: 307, headers: { location: `http://${registry.host}${url}` } }),
    );
    const [{ delta }] = await publish("v1", { host });
    expect(await listed()).toEqual([delta]);
  });
});
