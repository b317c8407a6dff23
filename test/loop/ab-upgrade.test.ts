import { beforeAll, beforeEach, describe, expect, test } from "vitest";
import { abRecipe, useAbSystem } from "../support/ab.ts";
import { canRun } from "../support/capabilities.ts";
import { readEvents } from "../support/events.ts";
import { squashfs } from "../support/fixtures.ts";
import { file } from "../support/images.ts";
import { faultyProxy } from "../support/network.ts";

describe.runIf(canRun("loop"))("upgrading an A/B system", () => {
  const system = useAbSystem();
  const { machine, images } = system;
  const check = async () => JSON.parse((await system.run("upgrade --check-only --json")).stdout);
  const storedBlobs = async () => (await system.look("ls var/lib/abroot/storage/blobs/sha256")).split("\n");
  const blobsOf = (...names) => {
    const all = names.flatMap((name) => [images[name], images[name].config, ...images[name].layers]);
    return [...new Set(all.map(({ digest }) => digest.slice(7)))].sort();
  };

  beforeAll(async () => {
    for (const number of [0, 1, 2, 3]) {
      await system.build(`v${number}`, [file(`usr/only-v${number}`)], {
        created: `202${number}-01-01T00:00:00Z`,
      });
    }
    await system.install("v1");
    await system.save();
    await system.publish("v2");
    await system.run("upgrade --events events");
    await system.save("upgraded");
  });
  beforeEach(() => system.publish("v2"));

  test("the new image goes into the other root, which is the default for one trial", async () => {
    await system.restore("upgraded");
    expect(await system.menu()).toEqual({ default: "b", a: "v1", b: "v2" });
    expect(await system.look("echo [ab]/usr/only-*")).toBe("a/usr/only-v1 b/usr/only-v2");
    expect(await system.status()).toMatchObject({
      present: "vos-b",
      future: "vos-a",
      default: "vos-b",
      trial: true,
      fallback: null,
      abimage: { digest: images.v2.digest, image: `${system.registry.host}/os:main` },
      roots: { "vos-a": { digest: images.v1.digest }, "vos-b": { digest: images.v2.digest } },
    });
    expect(readEvents(await machine.sh("cat events")).percents.at(-1)).toBe(100);
    expect((await system.run("upgrade")).stdout).toContain("up to date");
  });

  test("only the missing layers are fetched, and what neither root needs is pruned", async () => {
    await system.restore("upgraded");
    await system.note("good");
    const { host, requests } = await faultyProxy(system.registry);
    await system.run(`upgrade --from ${host}/os:v3`);
    const fetched = requests.filter(({ method, url }) => method === "GET" && url.includes("/blobs/"));
    expect(fetched.map(({ url }) => url.split("/").at(-1))).toEqual(
      [images.v3.config, images.v3.layers[1]].map(({ digest }) => digest),
    );
    expect(await system.menu()).toEqual({ default: "a", a: "v3", b: "v2" });
    expect(await storedBlobs()).toEqual(blobsOf("v2", "v3"));
    expect(
      await system.look(`
        for root in vos-a vos-b; do
          skopeo --insecure-policy copy --quiet oci:var/lib/abroot/storage:$root dir:copy
          skopeo inspect --format '{{.Digest}}' dir:copy
        done`),
    ).toBe(`${images.v3.digest}\n${images.v2.digest}`);
  });

  test("--check-only and --dry-run change no file", async () => {
    await system.restore();
    const files = () => system.look("find boot a b var -type f -printf '%p %s %C@\\n' | sort");
    const before = await files();
    expect(await check()).toMatchObject({ hasUpdate: true, newDigest: images.v2.digest });
    expect((await system.run("upgrade --dry-run")).stdout).toMatch(/^Would put .* into root B/);
    expect(await files()).toBe(before);
  });

  test("an older image is taken only by force", async () => {
    await system.restore();
    await system.publish("v0");
    expect((await system.run("upgrade")).stdout).toContain("older than the present one");
    expect((await system.run("upgrade --dry-run --from oci:image:v0")).stdout).toContain("Would put");
    await system.run("upgrade --force");
    expect(await system.menu()).toEqual({ default: "b", a: "v1", b: "v0" });
  });

  test("after a rollback that image stays away, until it is asked for by name", async () => {
    await system.restore("upgraded");
    await system.run("rollback");
    expect(await system.menu()).toEqual({ default: "a", a: "v1", b: "v2" });
    expect(await system.status()).toMatchObject({ trial: false, rejected: [images.v2.digest] });
    expect((await system.run("upgrade")).stdout).toContain("rolled back");
    await system.run("upgrade --from oci:image:v2");
    expect(await system.status()).toMatchObject({ default: "vos-b", rejected: [] });
  });

  test("a trial that was begun and never ended is a fallback", async () => {
    await system.restore("upgraded");
    await system.note("tried");
    const fallen = {
      default: "vos-a",
      fallback: { root: "vos-b", digest: images.v2.digest },
      rejected: [images.v2.digest],
    };
    expect((await system.run("status")).stdout).toMatch(/vos-b did not reach a healthy boot.*back to vos-a/);
    expect((await system.run("upgrade")).stdout).toContain("failed to boot");
    expect(await system.status()).toMatchObject(fallen);
    expect((await system.menu()).default).toBe("a");
    // The next image replaces the root that failed, not the one that works.
    await system.publish("v3");
    await system.run("upgrade");
    expect(await system.menu()).toEqual({ default: "b", a: "v1", b: "v3" });
    expect(await system.status()).toMatchObject({ fallback: null, rejected: [images.v2.digest] });
  });

  test("rebase follows another image, once that is known to exist", async () => {
    await system.restore();
    await system.publish("v3", "other:edge");
    const followed = async (slot) => {
      const { name, tag } = JSON.parse(await system.look(`etc ${slot}; cat ${slot}/etc/abroot/abroot.json`));
      return `${name}:${tag}`;
    };
    expect((await system.run("rebase :missing", { status: 6 })).stderr).toContain("os:missing");
    await system.run("rebase -d other:edge");
    expect(await followed("a")).toBe("os:main");
    await system.run("rebase -n :v2");
    expect(await followed("a")).toBe("os:v2");
    await system.run(`rebase ${system.registry.host}/other:edge`);
    expect(await system.menu()).toEqual({ default: "b", a: "v1", b: "v3" });
    expect(await followed("b")).toBe("other:edge");
  });

  test("a system from a squashfs, on btrfs, changes its kargs, and upgrades from a squashfs or an image", async () => {
    for (const name of ["v1", "v2"]) {
      await system.squash(name);
    }
    await machine.install(abRecipe(squashfs("v1.squashfs"), { filesystem: "btrfs", sizes: { root: 512 } }));
    expect((await system.run("upgrade", { status: 3 })).stderr).toContain("names no image to follow");
    await system.run("kargs add nomodeset");
    expect(await system.menu()).toEqual({ default: "b", a: "v1", b: "v1" });
    await system.note("good");
    await system.run("upgrade --from v2.squashfs");
    expect(await system.status()).toMatchObject({
      kargs: "nomodeset",
      abimage: { digest: `sha256:${await machine.sh("sha256sum < v2.squashfs | cut -c1-64")}` },
    });
    await system.note("good");
    await system.run("upgrade --from oci:image:v3");
    expect(await system.menu()).toEqual({ default: "b", a: "v2", b: "v3" });
  });
});
