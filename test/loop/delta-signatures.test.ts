import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { ALL, canRun } from "../support/capabilities.ts";
import { FORMATS, useDeltas } from "../support/deltas.ts";
import { oci, recipeFor } from "../support/fixtures.ts";
import { SKOPEO_COPY, startRegistry } from "../support/registry.ts";
import { cosignFunction } from "../support/signing.ts";

describe.runIf(canRun("loop"))("a delta to an image of which only the index is signed", () => {
  const deltas = useDeltas();
  const { machine, layout, images } = deltas;
  let registry;

  beforeAll(async () => {
    registry = await startRegistry(machine.folder);
    layout.tag("list", layout.index([images.v2.descriptor]));
    await machine.sh(`${cosignFunction()}; export COSIGN_PASSWORD=
      ${SKOPEO_COPY} --all --preserve-digests oci:image:list docker://${registry.host}/os:list
      cosign generate-key-pair
      cosign sign --yes --tlog-upload=false --key cosign.key ${registry.host}/os:list`);
  });
  afterAll(() => registry.stop());

  test.for(ALL ? FORMATS : FORMATS.slice(0, 1))(
    "carries the signature in the format %s, and apply tells of its loss",
    async (format) => {
      await deltas.run(`create --level 3 --format ${format} oci:image:v1 ${registry.host}/os:list out/delta`);
      const installation = { ...oci("oci:image:v1"), delta: "out/delta", verify: { key: "cosign.pub" } };
      const planned = await machine.run(recipeFor([["/"]], installation), { flags: "plan" });
      expect(planned.status, planned.stderr).toBe(0);

      const { stderr } = await deltas.run("apply out/delta oci:image:v1 oci:out/rebuilt:v2");
      expect(stderr).toContain("gets no signature of the image's index");
    },
  );
});
