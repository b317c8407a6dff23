import { text } from "node:stream/consumers";
import { describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import { cut, faultyProxy } from "../support/network.ts";
import { failure, MiB, recipe, useServedImage } from "../support/served-image.ts";

const PASSWORD = 'pa:ss $"é';
const AUTH = Buffer.from(`ada:${PASSWORD}`).toString("base64");

describe.runIf(canRun("loop"))("a registry with a login", () => {
  const { machine, served, isBig, plan, expectInstalled } = useServedImage();

  const basicGate = () =>
    faultyProxy(served.registry, ({ headers, send }) => {
      const body = JSON.stringify({ errors: [{ message: `not ${headers.authorization}` }] });
      return (
        headers.authorization !== `Basic ${AUTH}` &&
        send({ status: 401, headers: { "www-authenticate": 'Basic realm="r"' }, body })
      );
    });

  async function withFile(path, content, action) {
    await machine.sh(
      `mkdir -p "$(dirname ${path})"; cat > ${path}`,
      typeof content === "string" ? content : JSON.stringify(content),
    );
    return action().finally(() => machine.sh(`rm ${path}`));
  }

  test.for([
    [
      "run/containers/auth.json",
      (host) => ({ auths: { [host]: { auth: "bm86bm8=" }, [`${host}/library`]: { auth: AUTH } } }),
      {},
    ],
    ["config/containers/auth.json", (host) => ({ auths: { [host]: { auth: AUTH } } }), {}],
    [
      "docker/config.json",
      (host) => ({ auths: { [`https://${host}/v1/`]: { username: "ada", password: PASSWORD } } }),
      {},
    ],
    ["docker/config.json", () => ({ credsStore: "test" }), { before: "PATH=$PWD/bin:$PATH" }],
    ["home/.dockercfg", (host) => ({ [host]: { auth: AUTH } }), { before: "HOME=$PWD/home" }],
    [
      "registries.conf",
      () => 'credential-helpers = ["containers-auth.json", "test"]',
      { before: "PATH=$PWD/bin:$PATH CONTAINERS_REGISTRIES_CONF=registries.conf" },
    ],
    ["named.json", (host) => ({ auths: { [host]: { auth: AUTH } } }), { flags: "--authfile named.json" }],
    [
      "named.json",
      (host) => ({ credHelpers: { [host]: "test" } }),
      { before: "PATH=$PWD/bin:$PATH REGISTRY_AUTH_FILE=named.json" },
    ],
  ])("Basic comes from %s", async ([path, content, { flags = "", before }]) => {
    const answer = JSON.stringify({ Username: "ada", Secret: PASSWORD });
    await machine.sh(
      "mkdir -p bin; cat > bin/docker-credential-test; chmod +x bin/*",
      `#!/bin/sh\ncat <<'END'\n${answer}\nEND\n`,
    );
    const { host } = await basicGate();
    const { status, stderr } = await withFile(path, content(host), () =>
      plan(recipe(host), { flags: `-vv ${flags}`, before }),
    );
    expect(status, stderr).toBe(0);
    expect(stderr).not.toMatch(new RegExp(`pa:ss|${AUTH.slice(0, 12)}`));
  });

  test("one that is missing, wrong or unreadable is named, and not shown", async () => {
    const { host } = await basicGate();
    const given = (content) => withFile("docker/config.json", content, () => plan(recipe(host)));
    expect(await plan(recipe(host))).toMatchObject(failure(6, /answered 401.*\nhint: .*podman login 127/));
    expect(await given({ auths: { [host]: { auth: "YWRhOndyb25n" } } })).toMatchObject(
      failure(6, /not Basic \[secret\].*\nhint: .*login in \S+config.json/),
    );
    expect(await given('{"auths": hunter2')).toMatchObject(
      failure(3, /config.json is not a valid JSON object \(exit 3\)/),
    );
  });

  test.for([
    ["no login", {}, "GET undefined service=gate&scope=repository:library/os:pull"],
    ["a password", { auth: AUTH }, `GET Basic ${AUTH} service=gate&scope=repository:library/os:pull`],
    [
      "an identity token",
      { identitytoken: "refresh" },
      "POST undefined grant_type=refresh_token&refresh_token=refresh&client_id=installer&service=gate&scope=repository:library/os:pull",
    ],
  ])(
    "with %s, a token that expires mid-pull is renewed, and none goes to the blobs' host",
    async ([, entry, asked]) => {
      const tokenRequests = [];
      let valid = "";
      const storage = await faultyProxy(served.registry, async (exchange) => {
        if (!isBig(exchange) || exchange.nth > 1) {
          return false;
        }
        valid = "expired";
        return cut(exchange.response, await exchange.upstream(), MiB, "close");
      });
      const gate = await faultyProxy(served.registry, async ({ url, method, headers, incoming, send }) => {
        if (url.startsWith("/token")) {
          // As a real server does, it reads a body only as the form that it is declared to be.
          if (method === "POST" && headers["content-type"] !== "application/x-www-form-urlencoded") {
            return send({ status: 415 });
          }
          tokenRequests.push(
            `${method} ${headers.authorization} ${decodeURIComponent(url.split("?")[1] ?? (await text(incoming)))}`,
          );
          valid = `token-${tokenRequests.length}`;
          return send({ status: 200, body: JSON.stringify({ access_token: valid }) });
        }
        const challenge = `Bearer realm="http://${gate.host}/token",service="gate"`;
        if (headers.authorization !== `Bearer ${valid}`) {
          return send({ status: 401, headers: { "www-authenticate": challenge } });
        }
        return (
          url.includes("/blobs/") &&
          send({ status: 307, headers: { location: `http://${storage.host}${url}` } })
        );
      });
      await withFile("docker/config.json", { auths: { [gate.host]: entry } }, () =>
        expectInstalled(recipe(gate.host), { before: "REGISTRY_AUTH_FILE=" }),
      );
      expect(tokenRequests).toEqual([asked, asked]);
      expect(storage.requests.filter(isBig).map(({ headers }) => headers.range)).toEqual([
        undefined,
        `bytes=${MiB}-`,
      ]);
      expect(storage.requests.filter(({ headers }) => headers.authorization)).toEqual([]);
    },
  );

  test.for([
    ["a Bearer challenge", (host) => ({ "www-authenticate": `Bearer realm="http://${host}/token"` })],
    ["no challenge", () => ({})],
  ])("a registry token answers %s, without the token server", async ([, challenge]) => {
    const gate = await faultyProxy(
      served.registry,
      ({ headers, send }) =>
        headers.authorization !== "Bearer hunter2" && send({ status: 401, headers: challenge(headers.host) }),
    );
    const logins = { auths: { [gate.host]: { registrytoken: "hunter2" } } };
    const { status, stderr } = await withFile("docker/config.json", logins, () =>
      plan(recipe(gate.host), { flags: "-vv" }),
    );
    expect(status, stderr).toBe(0);
    expect(stderr).not.toMatch(/hunter2|\/token/);
  });

  test("a server that the registry redirects to is answered for itself, with each of its scopes", async () => {
    const challenge = (host) =>
      `Bearer realm="http://${host}/token",scope="repository:a:pull repository:b:pull"`;
    const backend = await faultyProxy(served.registry, ({ url, headers, send }) => {
      if (url.startsWith("/token")) {
        return send({ status: 200, body: '{"token": "backend"}' });
      }
      const answer = { status: 401, headers: { "www-authenticate": challenge(backend.host) } };
      return headers.authorization !== "Bearer backend" && send(answer);
    });
    const front = await faultyProxy(served.registry, ({ url, headers, send }) =>
      headers.authorization === `Basic ${AUTH}`
        ? send({ status: 307, headers: { location: `http://${backend.host}${url}` } })
        : send({ status: 401, headers: { "www-authenticate": 'Basic realm="r"' } }),
    );
    await withFile("docker/config.json", { auths: { [front.host]: { auth: AUTH } } }, () =>
      expectInstalled(recipe(front.host)),
    );
    const tokenUrls = backend.requests
      .map(({ url }) => decodeURIComponent(url))
      .filter((url) => url.startsWith("/token"));
    expect(tokenUrls).toEqual(["/token?scope=repository:a:pull&scope=repository:b:pull"]);
    expect(new Set(backend.requests.map(({ headers }) => headers.authorization))).toEqual(
      new Set([undefined, "Bearer backend"]),
    );
  });

  test("an identity token follows no redirect to another server", async () => {
    const other = await faultyProxy(served.registry);
    const gate = await faultyProxy(served.registry, ({ url, send }) =>
      url === "/token"
        ? send({ status: 307, headers: { location: `http://${other.host}/token` } })
        : send({ status: 401, headers: { "www-authenticate": `Bearer realm="http://${gate.host}/token"` } }),
    );
    const logins = { auths: { [gate.host]: { identitytoken: "refresh" } } };
    expect(await withFile("docker/config.json", logins, () => plan(recipe(gate.host)))).toMatchObject(
      failure(6, /sends the login on to/),
    );
    expect(other.requests).toEqual([]);
  });

  test("a layer that is missing behind a redirect is found by the plan, also where only GET is signed", async () => {
    const storage = await faultyProxy(served.registry, (exchange) =>
      exchange.method === "GET"
        ? isBig(exchange) && exchange.send({ status: 404 })
        : exchange.send({ status: 403 }),
    );
    const { host } = await faultyProxy(
      served.registry,
      ({ url, send }) =>
        url.includes("/blobs/") &&
        send({ status: 302, headers: { location: `http://${storage.host}${url}` } }),
    );
    expect(await plan(recipe(host))).toMatchObject(failure(4, /lacks the layer/));
  });

  test("an insecure registry's certificate is taken as it is, and only that one's", async () => {
    const { host } = await faultyProxy(served.registry, undefined, served.certificates.future);
    const marking = (location) =>
      withFile("registries.conf", `[[registry]]\nlocation = "${location}"\ninsecure = true`, () =>
        plan(recipe(host), { before: "CONTAINERS_REGISTRIES_CONF=registries.conf" }),
      );
    expect((await marking(host)).status).toBe(0);
    expect(await marking(served.registry.host)).toMatchObject(failure(5, /certificate/));
  });
});
