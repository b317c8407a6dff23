import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import { readEvents } from "../support/events.ts";
import { inspect, makeTinyRoot, oci, recipeFor, squashfs, useLocalMachine } from "../support/fixtures.ts";
import { file, makeImage, sha256 } from "../support/images.ts";
import { cut, faultyProxy, listen, makeCertificates, tunnellingProxy } from "../support/network.ts";
import { SKOPEO_COPY, startRegistry } from "../support/registry.ts";

const MiB = 2 ** 20;
const BIG = randomBytes(3 * MiB);
const PASSWORD = 'pa:ss $"é';
const AUTH = Buffer.from(`ada:${PASSWORD}`).toString("base64");

describe.runIf(canRun("loop"))("the network", () => {
  const machine = useLocalMachine();
  let registry;
  let certificates;
  let layers;
  const recipe = (host) => recipeFor([["/"]], oci(`${host}/library/os:v1`));
  const isBig = ({ url, method }) => method === "GET" && url.endsWith(layers[0].digest);
  const plan = (given, { flags = "", before } = {}) => machine.run(given, { flags: `plan ${flags}`, before });
  const failure = (status, message) => ({ status, stderr: expect.stringMatching(message) });

  async function expectInstalled(given, options) {
    const result = await machine.install(given, options);
    expect(await inspect(machine, { a: 1 }, "sha256sum < a/big")).toBe(`${sha256(BIG).slice(7)}  -`);
    return result;
  }

  beforeAll(async () => {
    registry = await startRegistry(machine.folder);
    certificates = await makeCertificates(machine);
    ({ layers } = await makeImage(machine, [
      [file("big", BIG)],
      ...[1, 2, 3, 4].map((n) => [file(`small${n}`)]),
    ]));
    await machine.sh(`${SKOPEO_COPY} oci:image:v1 docker://${registry.host}/library/os:v1`);
  });
  afterAll(() => registry.stop());

  describe("that fails", () => {
    test.for(["reset", "close", "silence"])(
      "a layer that is cut by a %s resumes from that byte, each time",
      async (how) => {
        const { host, requests } = await faultyProxy(
          registry,
          async (exchange) =>
            isBig(exchange) && cut(exchange.response, await exchange.upstream(), 1.25 * MiB, how),
        );
        // Two cuts, and one retry: what counts is failures in a row.
        await expectInstalled(recipe(host), {
          flags: `--retries 1 ${how === "silence" ? "--timeout 2" : ""}`,
        });
        const starts = requests.filter(isBig).map(({ headers }) => Number(/\d+/.exec(headers.range ?? "0")));
        if (how === "reset")
          expect(starts.map((start, index) => start > (starts[index - 1] ?? -1))).not.toContain(false);
        else expect(starts).toEqual([0, 1.25 * MiB, 2.5 * MiB]);
        expect(starts.length).toBeGreaterThan(2);
      },
    );

    test.for([
      ["ignores Range", ({ upstream }) => upstream({ range: undefined })],
      ["starts earlier than asked", ({ upstream }) => upstream({ range: "bytes=1000-" })],
      [
        "starts later than asked",
        ({ upstream, headers }) => upstream({ range: headers.range && `bytes=${2 * MiB}-` }),
      ],
      ["refuses every Range", ({ upstream, headers }) => (headers.range ? { status: 416 } : upstream())],
    ])("it still succeeds where the server %s", async ([, answer]) => {
      const { host } = await faultyProxy(registry, async (exchange) => {
        if (!isBig(exchange)) return false;
        return exchange.nth === 1
          ? cut(exchange.response, await exchange.upstream(), MiB, "close")
          : exchange.send(await answer(exchange));
      });
      await expectInstalled(recipe(host));
    });

    test("a slow download that keeps moving has no deadline, and its events move with it", async () => {
      const { host, requests } = await faultyProxy(registry, async (exchange) => {
        if (!isBig(exchange)) return false;
        const { status, headers, body } = await exchange.upstream();
        exchange.response.writeHead(status, headers);
        for (let at = 0; at < body.length; at += MiB / 8)
          await sleep(150, exchange.response.write(body.subarray(at, at + MiB / 8)));
        return exchange.response.end();
      });
      await expectInstalled(recipe(host), { flags: "--timeout 2 --events events" });
      expect(requests.filter(isBig)).toHaveLength(1);
      const moving = readEvents(await machine.sh("cat events"))
        .of("progress")
        .filter(({ bytes, totalBytes }) => bytes > 0 && bytes < totalBytes);
      expect(new Set(moving.map(({ percent }) => percent)).size).toBeGreaterThan(3);
    });

    test("429 and 503 are tried again, after Retry-After in seconds or by the server's clock", async () => {
      const { host, requests } = await faultyProxy(registry, ({ url, method, nth, send }) => {
        const longAgo = {
          date: "Mon, 01 Jan 2001 00:00:00 GMT",
          "retry-after": "Mon, 01 Jan 2001 00:00:01 GMT",
        };
        if (nth > 1) return false;
        if (url.includes("/manifests/")) return send({ status: 429, headers: { "retry-after": "1" } });
        return send({ status: 503, headers: isBig({ url, method }) ? longAgo : {} });
      });
      await expectInstalled(recipe(host));
      for (const [first, second] of [requests, requests.filter(isBig)])
        expect(second.at - first.at).toBeGreaterThan(990);
    });

    test.for([
      ["no network", 5, /connection to .* failed.*tried 2 times/, ({ response }) => response.destroy()],
      [
        "a refusal",
        6,
        /answered 403: quota/,
        ({ send }) => send({ status: 403, body: '{"errors":[{"message":"quota"}]}' }),
      ],
      ["an outage", 6, /answered 503; tried 2 times/, ({ send }) => send({ status: 503 })],
      [
        "a long ban",
        6,
        /answered 429; it asks to wait 360 minutes/,
        ({ send }) => send({ status: 429, headers: { "retry-after": "21600" } }),
      ],
      ["a stall", 7, /sent nothing for 2 s; tried 2 times/, () => true],
      [
        "corrupt content",
        4,
        /should have the digest/,
        ({ send }) => send({ status: 200, body: Buffer.alloc(layers[0].size) }),
      ],
      [
        "a login page",
        4,
        /has 6 bytes of it/,
        ({ send }) => send({ status: 200, headers: { "content-length": 6 }, body: "<html>" }),
      ],
    ])("%s is exit %i", async ([, status, message, fault]) => {
      const { host } = await faultyProxy(registry, (exchange) => isBig(exchange) && fault(exchange));
      const flags = `--retries 1 ${status === 7 ? "--timeout 2" : ""}`;
      expect((await machine.expectExit(status, recipe(host), { flags })).stderr).toMatch(message);
    });

    test("a manifest that is not what the registry says is refused, and its Warning is passed on", async () => {
      const { host } = await faultyProxy(registry, async ({ upstream, send }) => {
        const { status, headers, body } = await upstream();
        return send({
          status,
          headers: { ...headers, warning: '299 - "this repository is moving"' },
          body: body.toString().replace("layers", "Layers"),
        });
      });
      expect(await plan(recipe(host))).toMatchObject(
        failure(4, /warning: .* says: this repository is moving.*the manifest should have the digest/s),
      );
    });
  });

  test.for([1, 3])("no more than %i layers are fetched at once", async (most) => {
    const open = { now: 0, most: 0 };
    const { host } = await faultyProxy(registry, async ({ method, url }) => {
      if (method !== "GET" || !layers.some(({ digest }) => url.endsWith(digest))) return false;
      open.most = Math.max(open.most, ++open.now);
      await sleep(400);
      open.now--;
    });
    await machine.install(recipe(host), { before: most === 1 ? "INSTALLER_PARALLEL_DOWNLOADS=1" : "" });
    expect(open.most).toBe(most);
  });

  describe("with a login", () => {
    const basicGate = () =>
      faultyProxy(registry, ({ headers, send }) => {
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
        const storage = await faultyProxy(registry, async (exchange) => {
          if (!isBig(exchange) || exchange.nth > 1) return false;
          valid = "expired";
          return cut(exchange.response, await exchange.upstream(), MiB, "close");
        });
        const gate = await faultyProxy(registry, async ({ url, method, headers, incoming, send }) => {
          if (url.startsWith("/token")) {
            tokenRequests.push(
              `${method} ${headers.authorization} ${decodeURIComponent(url.split("?")[1] ?? (await text(incoming)))}`,
            );
            valid = `token-${tokenRequests.length}`;
            return send({ status: 200, body: JSON.stringify({ access_token: valid }) });
          }
          const challenge = `Bearer realm="http://${gate.host}/token",service="gate"`;
          if (headers.authorization !== `Bearer ${valid}`)
            return send({ status: 401, headers: { "www-authenticate": challenge } });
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

  describe("with TLS", () => {
    test("a private CA is trusted only once it is named, in any of the usual places", async () => {
      const { host } = await faultyProxy(registry, undefined, certificates.now);
      expect(await plan(recipe(host))).toMatchObject(failure(5, /is not trusted.*\nhint: .*--ca-file/));
      await machine.sh(`mkdir -p home/.config/containers/certs.d/${host}; cp ca.crt "$_"`);
      for (const before of ["SSL_CERT_FILE=ca.crt", "NODE_EXTRA_CA_CERTS=ca.crt", "HOME=$PWD/home"])
        expect(await plan(recipe(host), { before }), before).toMatchObject({ status: 0 });
      expect(await plan(recipe(host), { flags: "--ca-file recipe.json" })).toMatchObject(
        failure(4, /holds no certificate/),
      );
      await expectInstalled(recipe(host), { flags: "--ca-file ca.crt" });
    });

    test("a client certificate in certs.d is shown to its server", async () => {
      const ca = readFileSync(join(machine.folder, "ca.crt"));
      const { host } = await faultyProxy(registry, undefined, { ...certificates.now, ca, requestCert: true });
      const options = { flags: "--ca-file ca.crt", before: "HOME=$PWD/home" };
      expect((await plan(recipe(host), options)).status).toBe(5);
      await machine.sh(
        `folder=home/.config/containers/certs.d/${host}; mkdir -p $folder; cp pki/now.crt $folder/me.cert; cp pki/server.key $folder/me.key`,
      );
      expect(await plan(recipe(host), options)).toMatchObject({ status: 0 });
    });

    test("a certificate from the future points to the clock", async () => {
      const { host } = await faultyProxy(registry, undefined, certificates.future);
      expect(await plan(recipe(host), { flags: "--ca-file ca.crt" })).toMatchObject(
        failure(
          5,
          /not valid yet by this machine's clock, which says 20\d\d-.*\nhint: if the clock is wrong/,
        ),
      );
    });

    test("a short name goes to Docker Hub, through HTTPS_PROXY with its login", async () => {
      const hub = await faultyProxy(registry, undefined, certificates.now);
      const { host, tunnels } = await tunnellingProxy(hub.host);
      const given = recipeFor([["/"]], oci("os:v1"));
      expect(await plan(given, { before: `HTTPS_PROXY=${host}` })).toMatchObject(
        failure(5, /the proxy \S+ refused to connect to registry-1.docker.io, with 407/),
      );
      const { stderr } = await expectInstalled(given, {
        flags: "-vv --ca-file ca.crt",
        before: `HTTPS_PROXY=http://me:hunter%402@${host}`,
      });
      expect(tunnels.at(-1)).toEqual({
        to: "registry-1.docker.io:443",
        login: `Basic ${btoa("me:hunter@2")}`,
      });
      expect(hub.requests[0].url).toBe("/v2/library/os/manifests/v1");
      expect(stderr).not.toContain("hunter");

      tunnels.length = 0;
      const direct = await plan(recipe(hub.host), {
        flags: "--ca-file ca.crt",
        before: `HTTPS_PROXY=${host} NO_PROXY=example.test,127.0.0.0/8`,
      });
      expect([direct.status, tunnels]).toEqual([0, []]);
    });
  });

  describe("a squashfs at a URL", () => {
    let image;
    const fromUrl = (host) =>
      recipeFor([["/"], ["/"], ["/var"]], squashfs(`https://${host}/root.squashfs?signature=hunter2`));
    const flags = "-vv --ca-file ca.crt";

    function serve(answer) {
      const ranges = [];
      const handler = ({ headers: { range } }, response) => {
        const [, start = 0, end = image.length - 1] = /(\d+)-(\d+)?/.exec(range) ?? [];
        const headers = { etag: '"1"', "content-range": `bytes ${start}-${end}/${image.length}` };
        answer(
          response,
          { status: range ? 206 : 200, headers, body: image.subarray(+start, +end + 1) },
          ranges.push(range),
        );
      };
      return listen(handler, certificates.now).then((host) => ({ host, ranges }));
    }

    beforeAll(async () => {
      await machine.sh("base64 -d > big", BIG.toString("base64"));
      await makeTinyRoot(machine, "cp ../big .");
      image = readFileSync(join(machine.folder, "tiny.squashfs"));
    });

    test("is resumed, fills both roots, and needs no /tmp and leaves no copy", async () => {
      const { host, ranges } = await serve((response, reply) => cut(response, reply, 3 * MiB, "close"));
      const { stderr } = await expectInstalled(fromUrl(host), { flags, before: "TMPDIR=/nonexistent" });
      expect(ranges).toEqual(["bytes=0-95", undefined, `bytes=${3 * MiB}-`]);
      expect(stderr).toContain(`Downloading https://${host}/root.squashfs\n`);
      expect(stderr).not.toContain("hunter2");
      expect(await inspect(machine, { a: 1, b: 2, var: 3 }, "cmp a/big b/big; ls -A var | xargs")).toBe(
        "lib lost+found",
      );
    });

    test.for([
      [6, /answered 404/, (response) => response.writeHead(404).end()],
      [4, /not a squashfs/, (response) => response.end("<html>")],
      [4, /truncated: it has 4096 of/, (response) => response.end(image.subarray(0, 4096))],
    ])("is refused before the first write with exit %i: %s", async ([status, message, answer]) => {
      expect(
        (await machine.expectExit(status, fromUrl((await serve(answer)).host), { flags })).stderr,
      ).toMatch(message);
      await machine.sh("test ! -e disk.img");
    });

    test("is not put together from two versions", async () => {
      const { host } = await serve((response, reply, nth) =>
        cut(response, { ...reply, headers: { ...reply.headers, etag: `"${nth > 2}"` } }, MiB, "close"),
      );
      expect((await machine.expectExit(4, fromUrl(host), { flags })).stderr).toContain(
        "has changed on the server",
      );
    });
  });
});
