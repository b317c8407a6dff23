import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import { inspect, oci, recipeFor, useLocalMachine } from "../support/fixtures.ts";
import { file, Layout, layerOf } from "../support/images.ts";
import { SKOPEO_COPY } from "../support/registry.ts";

describe.runIf(canRun("loop"))("images as people name them", () => {
  const machine = useLocalMachine();
  const images = {};
  let layout;

  async function installed(source) {
    await machine.install(recipeFor([["/"]], oci(source)), { before: "TMPDIR=$PWD/scratch" });
    expect(await machine.sh("ls -A scratch")).toBe("");
    return inspect(machine, { a: 1 }, "cat a/release");
  }
  const refusal = async (source, status) =>
    (await machine.expectExit(status, recipeFor([["/"]], oci(source)), { flags: "plan" })).stderr;

  beforeAll(async () => {
    layout = new Layout(join(machine.folder, "image"));
    for (const name of ["one", "two"]) {
      images[name] = layout.image([await layerOf([file("release", name)])]).descriptor;
      layout.tag(name, images[name]);
    }
    await machine.sh(`
      mkdir scratch both; tar -C image -cf layout.tar .
      for name in one two; do
        ${SKOPEO_COPY} oci:image:$name docker-archive:$name.tar:$name:latest
        tar -C both -xf $name.tar; mv both/manifest.json $name.json
      done
      jq --slurp add one.json two.json > both/manifest.json; tar -C both -cf saved.tar .
      gzip -k saved.tar; xz -k layout.tar; zstd -q layout.tar`);
  });

  test.for([
    "docker-archive:saved.tar.gz:two",
    "docker-archive:saved.tar:@1",
    "oci-archive:layout.tar.xz:two",
    "oci-archive:layout.tar.zst:@1",
  ])("%s is the second image", async (source) => {
    expect(await installed(source)).toBe("two");
  });

  test("an archive that is cut short, or grows without end, is refused", async () => {
    await machine.sh("head -c 300 saved.tar.gz > cut.gz; head -c 1G /dev/zero | zstd -q -1 > zeros.zst");
    expect(await refusal("docker-archive:cut.gz", 4)).toContain("gzip cannot decompress");
    expect(await refusal("oci-archive:zeros.zst", 4)).toContain("the limit for an archive of its size");
  });

  test("containers-storage: reads podman's store, and a transport that is missing is named", async () => {
    const store = `containers-storage:[vfs@${machine.folder}/store+${machine.folder}/running]`;
    await machine.sh(`${SKOPEO_COPY} oci:image:two '${store}localhost/os:2'`);
    expect(await installed(`${store}localhost/os:2`)).toBe("two");
    expect(await refusal(`${store}localhost/os:3`, 4)).toContain("cannot be read from the store");
    expect(await refusal("docker-daemon:os", 3)).toContain("the transport docker-daemon: is not supported");
  });

  test.runIf(process.arch === "x64")(
    "an index gives the best variant that runs, whatever else it lists",
    async () => {
      const variant = (image, name) => ({ ...image, platform: { ...image.platform, variant: name } });
      const others = [
        { ...images.one, digest: `blake3:${"0".repeat(64)}` },
        { ...variant(images.one, "v2"), mediaType: "application/vnd.example.future+json" },
        variant(images.one, "v9"),
      ];
      layout.tag("mixed", layout.index([...others, images.one, variant(images.two, "v2")]));
      layout.tag("beyond", layout.index(others));
      const hasLevel2 = /\bsse4_2\b/.test(readFileSync("/proc/cpuinfo", "utf8"));
      expect(await installed("oci:image:mixed")).toBe(hasLevel2 ? "two" : "one");
      expect(await refusal("oci:image:beyond", 4)).toContain(
        "that this processor can run; there is linux/amd64/v9",
      );
    },
  );
});
