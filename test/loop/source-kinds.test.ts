import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { useAbSystem } from "../support/ab.ts";
import { canRun } from "../support/capabilities.ts";
import { directory, file } from "../support/images.ts";
import { listen } from "../support/network.ts";

const status = (version) =>
  `Package: tool\nStatus: install ok installed\nArchitecture: all\nVersion: ${version}\n`;

describe.runIf(canRun("loop"))("every command takes every kind of source", () => {
  const system = useAbSystem();
  const { machine } = system;
  const run = (words) => machine.exec(`${machine.program} ${words}`);
  const digestOf = async (name) => `sha256:${await machine.sh(`sha256sum < ${name} | cut -c1-64`)}`;
  const serve = (name) => {
    const bytes = readFileSync(join(machine.folder, name));
    return listen((_, response) => response.writeHead(200, { "content-length": bytes.length }).end(bytes));
  };

  beforeAll(async () => {
    for (const version of [1, 2]) {
      await system.build(`v${version}`, [
        directory("var/lib/dpkg"),
        file("var/lib/dpkg/status", status(version)),
      ]);
      await system.squash(`v${version}`);
    }
    await machine.sh(`
      tar -C tree-v2 -cf v2.tar .
      zstd -q v2.tar; gzip -1k v2.tar; xz -0k v2.tar; bzip2 -1k v2.tar
      tar -C tree-v2 --format=v7 -cf old.tar .
      mkfs.erofs --quiet -zlz4 v2.erofs tree-v2
      cp v2.tar.zst no-suffix; cp v2.squashfs misnamed.tar
      skopeo --insecure-policy copy --quiet oci:image:v2 oci-archive:saved.tar`);
    await system.install("v1");
    await system.save();
  });

  test.for([
    ["v2.tar", "tar"],
    ["v2.tar.zst", "tar"],
    ["v2.tar.gz", "tar"],
    ["v2.tar.xz", "tar"],
    ["v2.tar.bz2", "tar"],
    ["old.tar", "tar"],
    ["no-suffix", "tar"],
    ["v2.squashfs", "unsquashfs"],
    ["misnamed.tar", "unsquashfs"],
    ["oci-archive:saved.tar", "oci"],
  ])("diff and new take %s as %s", async ([source, method]) => {
    const diff = JSON.parse(await machine.sh(`${machine.program} diff v1.squashfs ${source} --json`));
    expect(diff.upgraded).toEqual([{ name: "tool", previous_version: "1", new_version: "2" }]);
    const { stdout } = await run(`new --preset single --disk new.img --size 4GiB --source ${source}`);
    expect(JSON.parse(stdout).installation).toEqual({ method, source });
  });

  test.for(["v2.tar", "v2.tar.zst", "v2.erofs"])(
    "upgrade --from %s builds the other root, which later changes copy",
    async (source) => {
      await system.restore();
      await system.run(`upgrade --from ${source}`);
      expect(await system.menu()).toEqual({ default: "b", a: "v1", b: "v2" });
      expect((await system.status()).abimage.digest).toBe(await digestOf(source));
      expect((await system.run(`upgrade --from ${source}`)).stdout).toContain("up to date");
      await system.note("good");
      await system.run("kargs add quiet");
      expect(await system.menu()).toEqual({ default: "a", a: "v2", b: "v2" });
    },
  );

  test("upgrade and diff take a squashfs at a URL, and keep its query to themselves", async () => {
    await system.restore();
    const url = `http://${await serve("v2.squashfs")}/v2.squashfs`;
    expect((await run(`diff v1.squashfs '${url}?key=hunter2'`)).stdout).toContain("tool");
    const { said } = await system.run(`upgrade -vv --from '${url}?key=hunter2'`);
    expect(said).not.toContain("hunter2");
    expect(await system.menu()).toEqual({ default: "b", a: "v1", b: "v2" });
    expect((await system.status()).abimage).toMatchObject({
      digest: await digestOf("v2.squashfs"),
      image: url,
    });
  });

  test("a system that wants signatures refuses an unsigned tar, and takes a signed one", async () => {
    await machine.sh(`COSIGN_PASSWORD= ${machine.program} sign --generate --key signer.key`);
    await system.restore();
    await system.look(`
      etc a; cp signer.pub a/etc/abroot/verify.pub
      sed -i '1a "verify": { "key": "/etc/abroot/verify.pub" },' a/etc/abroot/abroot.json`);
    await system.run("upgrade --from v2.tar.gz", { status: 4 });
    expect(await system.menu()).toEqual({ default: "a", a: "v1", b: "v1" });
    await machine.sh(`COSIGN_PASSWORD= ${machine.program} sign v2.tar.gz --key signer.key -o v2.tar.gz.sig`);
    expect((await run("verify v2.tar.gz --key signer.pub")).stdout).toContain(await digestOf("v2.tar.gz"));
    await system.run("upgrade --from v2.tar.gz");
    expect(await system.menu()).toEqual({ default: "b", a: "v1", b: "v2" });
  });

  test("a damaged tar, or a saved image without its prefix, is refused while both roots are whole", async () => {
    await system.restore();
    await machine.sh("head -c 100000 v2.tar.zst > cut.tar.zst");
    expect((await system.run("upgrade --from cut.tar.zst", { status: 4 })).stderr).toContain("cut.tar.zst");
    expect((await system.run("upgrade --from saved.tar", { status: 4 })).stderr).toContain(
      `oci-archive:${machine.folder}/saved.tar`,
    );
    expect(await system.menu()).toEqual({ default: "a", a: "v1", b: "v1" });
  });

  test("delta takes no file's name for an image to push", async () => {
    await machine.sh(`${machine.program} delta create oci:image:v1 oci:image:v2 2.delta`);
    const { status, stderr } = await machine.exec(
      `unshare --net ${machine.program} delta apply 2.delta oci:image:v1 out.tar`,
    );
    expect([status, stderr]).toEqual([2, expect.stringContaining("oci-archive:FILE")]);
  });

  test("delta says that a file has no layers, and asks no registry for it", async () => {
    const { status, stderr } = await run("delta create v2.tar v2.squashfs out.delta");
    expect([status, stderr]).toEqual([
      2,
      expect.stringContaining("v2.tar is taken for a tar archive, and deltas are made between OCI images"),
    ]);
  });
});
