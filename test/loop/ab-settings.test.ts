import { beforeAll, beforeEach, describe, expect, test } from "vitest";
import { useAbSystem } from "../support/ab.ts";
import { canRun } from "../support/capabilities.ts";
import { quote } from "../support/machine.ts";
import { freePort } from "../support/registry.ts";

describe.runIf(canRun("loop"))("an A/B system's settings, and abroot", () => {
  const system = useAbSystem();
  const { machine, images } = system;
  const abroot = (words, status, before) => system.run(words, { as: "abroot", status, before });
  const kargsIn = (slot) =>
    system.look(
      `sed -n 's/^if linux .* init=[^ ]* \\(.*\\); then if initrd.*/\\1/p' boot/vos-${slot}/abroot.cfg`,
    );
  /** Points the system at a port where nothing listens. */
  const cutOff = async () =>
    system.look(
      `etc a; sed -i 's/:${system.registry.port}"/:${await freePort()}"/' a/etc/abroot/abroot.json`,
    );

  beforeAll(async () => {
    for (const name of ["v1", "v2"]) {
      await system.build(name);
    }
    await system.install("v1", { setup: [`${system.registry.host}/os:main`, "quiet console=tty0"] });
    await system.save();
    await system.publish("v2");
  });
  beforeEach(() => system.restore());

  test("kargs keep the present image, and need no registry", async () => {
    await cutOff();
    await system.run("kargs add nomodeset quiet");
    expect(await kargsIn("b")).toBe("quiet console=tty0 nomodeset");
    expect(await kargsIn("a")).toBe("quiet console=tty0");
    await system.note("good");
    await system.run("kargs remove console");
    expect(await kargsIn("a")).toBe("quiet nomodeset");
    await system.note("good");
    await system.run("kargs edit", { before: await system.editor('printf "splash\\nquiet\\n" >> "$1"') });
    expect((await system.run("kargs show")).stdout).toBe("quiet nomodeset splash quiet\n");
    expect(await system.menu()).toEqual({ default: "b", a: "v1", b: "v1" });
  });

  test("kargs keep their order and repeats, and none switches off the trial's restart", async () => {
    await system.run("kargs set hugepagesz=1G hugepages=8 panic=0 rd.shell");
    await system.run("kargs add hugepagesz=2M hugepages=8");
    expect((await system.run("kargs add hugepagesz=2M hugepages=8")).stdout).toContain("as they were");
    expect(await kargsIn("a")).toBe("hugepagesz=1G hugepages=8 panic=0 rd.shell hugepagesz=2M hugepages=8");
    expect(await system.look("grep -o 'abroot.trial=[^;]*' boot/vos-a/abroot.cfg")).toBe(
      "abroot.trial=$abroot_trial panic=5 rd.shell=0 rd.emergency=reboot hugepagesz=1G hugepages=8 hugepagesz=2M hugepages=8",
    );
  });

  test("in kargs, GRUB's syntax is only text", async () => {
    const words = ["a;halt", "$(reboot)", "it's", "}", "#x", "b\\", '"c d"'];
    await system.run(`kargs set ${words.map(quote).join(" ")}`);
    expect((await system.menu()).default).toBe("b");
    // GRUB quotes as the shell does.
    expect(await machine.sh(`printf '%s\\n' ${await kargsIn("b")}`)).toBe(
      words.join("\n").replaceAll('"', ""),
    );
    for (const word of ["init=/bin/sh", 'open="quote']) {
      expect((await system.run(`kargs add ${quote(word)}`, { status: 2 })).stderr).toContain(
        "kernel argument",
      );
    }
  });

  test("config-editor takes only a valid file, and update-initramfs runs its command on the merged /etc", async () => {
    const broken = await system.editor(`echo '{ "tag": 5 }' > "$1"`);
    expect((await system.run("config-editor", { before: broken, status: 3 })).stderr).toContain(
      "tag: expected",
    );
    const command = '"updateInitramfsCmd": "update-initramfs; echo configured >> boot\\/initrd.img-1",';
    await system.run("config-editor", { before: await system.editor(`sed -i '1s/{/{${command}/' "$1"`) });
    await system.look("etc a; echo zram > a/etc/modules");
    await system.run("update-initramfs");
    expect(await system.look("cat boot/vos-b/initrd.img-1")).toBe("v1\nzram\nconfigured");
    expect(await system.menu()).toEqual({ default: "b", a: "v1", b: "v1" });
  });

  test("status --dump holds the status and the logs", async () => {
    await abroot("upgrade -f", 0);
    const [archive] = /\/tmp\/abroot-status-\S+\.tar\.gz/.exec((await abroot("status -d", 0)).stdout);
    await machine.sh(`mkdir dump; tar -xf ${archive} -C dump; rm ${archive}`);
    expect(JSON.parse(await machine.sh("cat dump/status.json")).abimage.digest).toBe(images.v2.digest);
    expect(await machine.sh("cat dump/logs/abroot.log.1")).toContain("root B");
  });

  test("abroot prints ABRoot's JSON, on one line", async () => {
    const status = (await abroot("status -j", 0)).stdout;
    expect(status).toMatch(/^.+\n$/);
    expect(Object.keys(JSON.parse(status)).join(" ")).toBe(
      "present future cpu gpu memory abimage kargs pkgsAdd pkgsRm pkgsUnstg pkgMngStatus pkgMngAg",
    );
    expect(JSON.parse(status)).toMatchObject({ present: "vos-a", pkgsAdd: [], pkgsUnstg: null });
    const diffOf = (list) => ({ added: list, downgraded: list, removed: list, upgraded: list });
    const update = {
      hasUpdate: true,
      newDigest: images.v2.digest,
      overlayPackageDiff: diffOf([]),
      systemPackageDiff: diffOf(null),
    };
    const { stdout } = await abroot("upgrade -c", 0, "ABROOT_JSON_OUTPUT=");
    expect(stdout).toMatch(/^.+\n$/);
    expect(JSON.parse(stdout)).toEqual(update);
    const none = await abroot("upgrade -c --from oci:image:v1", 1, "ABROOT_JSON_OUTPUT=");
    expect(JSON.parse(none.stdout)).toMatchObject({ hasUpdate: false, newDigest: "" });
  });

  test.for([
    ["upgrade -d", 0, "Would put"],
    ["upgrade --from oci:image:v1", 1, "up to date"],
    ["upgrade -c --from oci:missing", 2, "missing"],
    ["rollback -c", 1, "The default is root A"],
    ["rebase :missing", 1, "os:missing"],
    ["pkg add htop", 1, "layers no packages"],
    ["kargs dance", 2, "dance"],
  ])("abroot %s exits with %i", async ([words, status, message]) => {
    expect((await abroot(words, status)).said).toContain(message);
  });

  test("abroot rollback exits with 2 on a disk without a system", async () => {
    await machine.sh("rm disk.img; truncate --size=8M disk.img");
    expect((await abroot("rollback", 2)).stderr).toContain("holds no A/B system");
  });
});
