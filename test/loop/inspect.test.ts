import { readFileSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import { debian, useLocalMachine } from "../support/fixtures.ts";
import { directory, file, layerOf, makeImage, symlink } from "../support/images.ts";
import { apkText } from "../support/packages.ts";

const program = (name) => file(name, "#!/bin/sh\n", { mode: 0o755 });
/** The start of an ELF program for arm64. */
const ARM_SHELL = Buffer.concat([
  Buffer.from("\x7fELF\x02\x01", "latin1"),
  Buffer.alloc(12),
  Buffer.from([183, 0]),
]);

const PARTS = {
  base: [
    ...["usr", "usr/bin", "usr/sbin", "usr/lib", "etc", "boot", "dev", "proc", "run", "sys"].map((name) =>
      directory(name),
    ),
    directory("tmp", { mode: 0o1777 }),
    ...["bin", "sbin", "lib"].map((name) => symlink(name, `usr/${name}`)),
    file("usr/bin/sh", ARM_SHELL, { mode: 0o755 }),
    file("usr/lib/os-release", 'ID=toy\nVERSION_ID=\'2.1\'\nPRETTY_NAME="Toy \\"2\\""\n'),
    symlink("etc/os-release", "../usr/lib/os-release"),
    file("usr/lib/apk/db/installed", apkText({ musl: "1.2-r0" })),
  ],
  kernel: [file("boot/vmlinuz-6.1")],
  modules: [file("usr/lib/modules/6.1/modules.dep")],
  systemd: [program("usr/lib/systemd/systemd")],
  link: [symlink("usr/sbin/init", "../lib/systemd/systemd")],
  udev: [program("usr/bin/udevadm")],
  generator: [program("usr/bin/dracut")],
  lvm: [program("usr/sbin/lvm")],
  cryptsetup: [program("usr/sbin/cryptsetup")],
  loader: [program("usr/sbin/grub2-install")],
};
const WHOLE = Object.values(PARTS).flat();

describe.runIf(canRun("loop"))("installer inspect", () => {
  const machine = useLocalMachine({ keepDisks: true });
  const run = (words) => machine.exec(`${machine.program} inspect ${words}`);
  const report = async (words) => JSON.parse(await machine.sh(`${machine.program} inspect --json ${words}`));

  describe("of one tree", () => {
    beforeAll(async () => {
      await makeImage(machine, [WHOLE]);
      await machine.sh("base64 -d > whole.tar", (await layerOf(WHOLE)).toString("base64"));
      await machine.sh(`mkdir whole; tar -C whole -xf whole.tar; mksquashfs whole whole.squashfs -quiet -no-progress
        mkfs.erofs --quiet whole.erofs whole
        cp -rL "$(dirname ${machine.program.split(" ").at(-1)})" dist; chmod -R a+rX .`);
    });

    test.for(["whole.tar", "whole.squashfs", "whole.erofs", "oci:image:v1"])(
      "%s gives its facts without root",
      async (source) => {
        const asNobody = `setpriv --reuid=nobody --regid=nogroup --clear-groups ${process.execPath} dist/installer.js`;
        expect(JSON.parse(await machine.sh(`${asNobody} inspect --json --check ${source}`))).toEqual({
          version: 1,
          bootable: true,
          findings: [],
          distribution: { id: "toy", version: "2.1", name: 'Toy "2"' },
          architecture: "arm64",
          kernels: ["6.1"],
          init: "/usr/lib/systemd/systemd",
          initramfsGenerator: "dracut",
          loaders: ["GRUB"],
          packageDatabase: "apk",
          packages: [{ name: "musl", version: "1.2-r0" }],
          size: Number(await machine.sh("find whole -type f -exec cat {} + | wc -c")),
        });
      },
    );
  });

  test.for([
    ["kernel", "error no-kernel"],
    ["systemd", "error no-init"],
    ["link", "warning no-init"],
    ["udev", "warning no-udev"],
    ["generator", "error no-initramfs"],
    ["lvm", "warning no-lvm"],
    ["cryptsetup", "warning no-cryptsetup"],
    ["loader", "warning no-loader"],
  ])("a later layer deletes the %s: %s", async ([part, finding]) => {
    const whiteouts = PARTS[part].map(({ name }) => file(name.replace(/[^/]+$/, ".wh.$&"), ""));
    await makeImage(machine, [WHOLE, whiteouts]);
    const { bootable, findings } = await report("oci:image:v1");
    expect(findings.map(({ severity, name }) => `${severity} ${name}`)).toEqual([finding]);
    expect(bootable).toBe(finding.startsWith("warning"));
    const checked = await run("--check oci:image:v1");
    expect(checked.status).toBe(bootable ? 0 : 4);
    expect(checked.stdout).toContain(`${findings[0].message}\n  cure: ${findings[0].cure}`);
  });

  test("modules of another kernel are a warning", async () => {
    await makeImage(machine, [WHOLE, [file("boot/.wh.vmlinuz-6.1", ""), file("boot/vmlinuz-6.2")]]);
    expect((await report("oci:image:v1")).findings).toMatchObject([{ name: "no-modules" }]);
  });

  test("a real Debian has the packages that dpkg lists", async () => {
    const { bootable, packages, kernels, distribution } = await report(`${debian()}/root.squashfs`);
    const listed = await machine.sh(
      `dpkg-query --admindir=${debian()}/root/var/lib/dpkg -W -f '\${Package} \${Version}\\n'`,
    );
    expect(packages.map(({ name, version }) => `${name} ${version}`).sort()).toEqual(
      listed.split("\n").sort(),
    );
    expect(kernels).toEqual([await machine.sh(`ls ${debian()}/root/lib/modules`)]);
    expect(readFileSync(`${debian()}/root/usr/lib/os-release`, "utf8")).toContain(
      `PRETTY_NAME="${distribution.name}"`,
    );
    expect(bootable).toBe(true);
  });

  test("a damaged image gets exit 4 with its name", async () => {
    await machine.sh("head -c 3000 whole.tar > cut.tar");
    expect(await run("cut.tar")).toMatchObject({ status: 4, stderr: expect.stringContaining("cut.tar: ") });
  });

  test("a recipe file named inspect is still a recipe, and the command still works beside it", async () => {
    await machine.sh(`echo '{"setup": 5}' > inspect`);
    expect(await run("")).toMatchObject({ status: 3, stderr: expect.stringContaining("setup") });
    expect((await report("whole.tar")).bootable).toBe(true);
  });
});
