import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { ALL, canRun } from "../support/capabilities.ts";
import { oci, recipeFor } from "../support/fixtures.ts";
import { file, Layout, layerOf } from "../support/images.ts";
import { cut, faultyProxy } from "../support/network.ts";
import { SKOPEO_COPY } from "../support/registry.ts";
import { failure, MiB, recipe, useServedImage } from "../support/served-image.ts";

describe.runIf(canRun("loop"))("a mirror that has only a part of the image", () => {
  const { machine, served, isBig, plan, expectInstalled } = useServedImage();
  const options = { before: "CONTAINERS_REGISTRIES_CONF=registries.conf", flags: "--retries 1" };

  /** Returns the registry behind a mirror with this fault. */
  async function mirrored(fault, more = "") {
    const [origin, mirror] = await Promise.all(
      [undefined, fault].map((f) => faultyProxy(served.registry, f)),
    );
    await machine.sh(
      "cat > registries.conf",
      `[[registry]]\nlocation = "${origin.host}"\n${more}\n[[registry.mirror]]\nlocation = "${mirror.host}"`,
    );
    return origin;
  }

  test("is followed by the registry from the byte at which it failed", async () => {
    const origin = await mirrored(async (exchange) => {
      if (!isBig(exchange)) {
        return false;
      }
      return exchange.nth === 1
        ? cut(exchange.response, await exchange.upstream(), MiB, "close")
        : exchange.send({ status: 503 });
    });
    const { stderr } = await expectInstalled(recipe(origin.host), options);
    expect(stderr).toContain("cannot serve all of the image");
    expect(origin.requests.filter(isBig).map(({ headers }) => headers.range)).toEqual([`bytes=${MiB}-`]);
    expect(origin.requests.filter(({ url }) => url.includes("/manifests/"))).toEqual([]);
  });

  test("may lack a layer, unless the registry is blocked", async () => {
    const lacksLayer = ({ url, send }) => url.endsWith(served.layers[0].digest) && send({ status: 404 });
    expect(await plan(recipe((await mirrored(lacksLayer)).host), options)).toMatchObject({ status: 0 });

    const blocked = await mirrored(lacksLayer, "blocked = true");
    expect(await plan(recipe(blocked.host), options)).toMatchObject(failure(4, /lacks the layer/));
    expect(blocked.requests).toEqual([]);
  });

  test.runIf(ALL)("may have an index without this platform's manifest", async () => {
    const layout = new Layout(join(machine.folder, "indexed"));
    layout.tag("list", layout.index([layout.image([await layerOf([file("release")])]).descriptor]));
    await machine.sh(`${SKOPEO_COPY} --all oci:indexed:list docker://${served.registry.host}/os:list`);
    const { host } = await mirrored(
      ({ url, send }) => url.includes("/manifests/sha256:") && send({ status: 404 }),
    );
    expect(await plan(recipeFor([["/"]], oci(`${host}/os:list`)), options)).toMatchObject({ status: 0 });
  });
});
