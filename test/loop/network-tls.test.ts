import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { ALL, canRun } from "../support/capabilities.ts";
import { oci, recipeFor } from "../support/fixtures.ts";
import { faultyProxy, tunnellingProxy } from "../support/network.ts";
import { freePort } from "../support/registry.ts";
import { failure, recipe, useServedImage } from "../support/served-image.ts";

describe.runIf(canRun("loop"))("TLS", () => {
  const { machine, served, plan, expectInstalled } = useServedImage();

  test("a private CA is trusted only once it is named, in any of the usual places", async () => {
    const { host } = await faultyProxy(served.registry, undefined, served.certificates.now);
    expect(await plan(recipe(host))).toMatchObject(failure(5, /is not trusted.*\nhint: .*--ca-file/));
    await machine.sh(`mkdir -p home/.config/containers/certs.d/${host}; cp ca.crt "$_"`);
    for (const before of ["SSL_CERT_FILE=ca.crt", "NODE_EXTRA_CA_CERTS=ca.crt", "HOME=$PWD/home"]) {
      expect(await plan(recipe(host), { before }), before).toMatchObject({ status: 0 });
    }
    expect(await plan(recipe(host), { flags: "--ca-file recipe.json" })).toMatchObject(
      failure(4, /holds no certificate/),
    );
    await expectInstalled(recipe(host), { flags: "--ca-file ca.crt" });
  });

  test("a client certificate in certs.d is shown to its server", async () => {
    const ca = readFileSync(join(machine.folder, "ca.crt"));
    const { host } = await faultyProxy(served.registry, undefined, {
      ...served.certificates.now,
      ca,
      requestCert: true,
    });
    const options = { flags: "--ca-file ca.crt", before: "HOME=$PWD/home" };
    expect((await plan(recipe(host), options)).status).toBe(5);
    await machine.sh(
      `folder=home/.config/containers/certs.d/${host}; mkdir -p $folder; cp pki/now.crt $folder/me.cert; cp pki/server.key $folder/me.key`,
    );
    expect(await plan(recipe(host), options)).toMatchObject({ status: 0 });
  });

  test("a registry's certs.d counts for its token server, and without the client certificate after a redirect", async () => {
    const tls = {
      ...served.certificates.now,
      ca: readFileSync(join(machine.folder, "ca.crt")),
      requestCert: true,
    };
    const tokens = await faultyProxy(
      served.registry,
      ({ send }) => send({ status: 200, body: '{"token": "granted"}' }),
      tls,
    );
    const shownToStorage = new Set();
    const storage = await faultyProxy(
      served.registry,
      ({ incoming }) => void shownToStorage.add(incoming.socket.getPeerCertificate()?.subject?.CN),
      { ...tls, rejectUnauthorized: false },
    );
    const { host } = await faultyProxy(
      served.registry,
      ({ url, headers, send }) =>
        headers.authorization === "Bearer granted"
          ? send({ status: 307, headers: { location: `https://${storage.host}${url}` } })
          : send({
              status: 401,
              headers: { "www-authenticate": `Bearer realm="https://${tokens.host}/token"` },
            }),
      tls,
    );
    await machine.sh(`folder=home/.config/containers/certs.d/${host}; mkdir -p $folder
      cp ca.crt $folder; cp pki/now.crt $folder/me.cert; cp pki/server.key $folder/me.key`);
    expect(await plan(recipe(host), { before: "HOME=$PWD/home" })).toMatchObject({ status: 0 });
    expect(shownToStorage).toEqual(new Set([undefined]));
  });

  test.for(ALL ? ["docker.io", "registry-1.docker.io:443"] : ["docker.io"])(
    "certs.d/%s is found for Docker Hub",
    async (folder) => {
      const hub = await faultyProxy(served.registry, undefined, served.certificates.now);
      const { host } = await tunnellingProxy(hub.host);
      await machine.sh(`rm -rf hub; mkdir -p hub/.config/containers/certs.d/${folder}; cp ca.crt "$_"`);
      const before = `HOME=$PWD/hub HTTPS_PROXY=http://me:hunter2@${host}`;
      expect(await plan(recipe("docker.io"), { before })).toMatchObject({ status: 0 });
    },
  );

  test("a certificate from the future points to the clock", async () => {
    const { host } = await faultyProxy(served.registry, undefined, served.certificates.future);
    expect(await plan(recipe(host), { flags: "--ca-file ca.crt" })).toMatchObject(
      failure(5, /not valid yet by this machine's clock, which says 20\d\d-.*\nhint: if the clock is wrong/),
    );
  });

  test("a short name goes to Docker Hub, through HTTPS_PROXY with its login", async () => {
    const hub = await faultyProxy(served.registry, undefined, served.certificates.now);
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

  test("an insecure registry behind a proxy is reached with any certificate, or over plain HTTP", async () => {
    // Nothing listens there, so only a proxy leads to the image.
    const name = `127.0.0.1:${await freePort()}`;
    await machine.sh("cat > registries.conf", `[[registry]]\nlocation = "${name}"\ninsecure = true`);
    const through = (proxies) =>
      plan(recipe(name), { before: `CONTAINERS_REGISTRIES_CONF=registries.conf ${proxies}` });
    const tunnelTo = async ({ host }) =>
      `HTTPS_PROXY=http://me:hunter2@${(await tunnellingProxy(host)).host}`;

    const untrusted = await faultyProxy(served.registry, undefined, served.certificates.future);
    expect(await through(await tunnelTo(untrusted))).toMatchObject({ status: 0 });
    // A registry takes a request with a whole URL, as a proxy does.
    const plain = `HTTP_PROXY=${served.registry.host}`;
    expect(await through(`${plain} ${await tunnelTo(served.registry)}`)).toMatchObject({ status: 0 });
    expect(await through(plain)).toMatchObject({ status: 0 });
  });
});
