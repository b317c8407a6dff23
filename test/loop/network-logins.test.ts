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
});
