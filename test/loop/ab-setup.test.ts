import { beforeAll, describe, expect, test } from "vitest";
import { abRecipe, useAbSystem } from "../support/ab.ts";
import { canRun } from "../support/capabilities.ts";
import { inChroot, inspect, oci, squashfs } from "../support/fixtures.ts";
import { file } from "../support/images.ts";

describe.runIf(canRun("loop"))("ab-setup", () => {
  const system = useAbSystem();
  const { machine } = system;

  beforeAll(async () => {
    await system.build("v1", [
      file("etc/default/grub", 'GRUB_CMDLINE_LINUX="console=ttyS0"\nGRUB_CMDLINE_LINUX_DEFAULT=quiet\n'),
      file("opt/tool", "tool\n"),
      file("usr/local/bin/mine", "mine\n"),
      file("srv/page", "page\n"),
    ]);
  });

  test("the steps see the homes in a kept /var, and its own /var/storage stays", async () => {
    await system.build("homely", [file("home/zoe/.profile", "image\n"), file("media/films/list", "films\n")]);
    await system.squash("homely");
    const key = `ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAI${"A".repeat(43)}`;
    const recipe = abRecipe(squashfs("homely.squashfs"), {
      steps: [inChroot("authorized-keys", "root", key)],
    });
    await machine.install({ disks: recipe.disks, setup: recipe.setup });
    await inspect(
      machine,
      { v: 4 },
      "mkdir -p v/{home/zoe,root/.ssh,storage}; echo '# mine' | tee v/{home/zoe/diary,root/.ssh/authorized_keys,storage/photo}",
    );
    await machine.install({ ...recipe, setup: [] });
    const script =
      "ls -A v/home/zoe; ls v/storage; cat v/root/.ssh/authorized_keys; readlink a/root b/home; cat v/media/films/list";
    expect((await inspect(machine, { a: 2, b: 3, v: 4 }, script)).split("\n")).toEqual([
      "diary",
      "photo",
      "# mine",
      key,
      "var/root",
      "var/home",
      "films",
    ]);
  });

  test("a misspelt key in the image's abroot.json is refused by the plan", async () => {
    await system.build("misspelt", [file("usr/share/abroot/abroot.json", '{"verfy": {"key": "/key.pub"}}')]);
    const { stderr } = await machine.expectExit(3, abRecipe(oci("oci:image:misspelt")), { flags: "plan" });
    expect(stderr).toContain('did you mean "verify"?');
  });

  test("a plain image becomes two bootable roots that share /var", async () => {
    const secret = inChroot("shell", "mkdir /home/zoe; echo diary > /home/zoe/diary");
    const { stderr } = await system.install("v1", { steps: [inChroot("hostname", "early"), secret] });
    expect(stderr).toContain("no step installs GRUB");
    expect(await system.menu()).toEqual({ default: "a", a: "v1", b: "v1" });
    for (const [slot, number] of [
      ["a", 2],
      ["b", 3],
    ]) {
      const [uuid, image, linux, ...rest] = (
        await system.look(`
          blkid -p -s UUID -o value \${disk}p${number}
          cat ${slot}/abimage.abr
          grep '^if linux' boot/vos-${slot}/abroot.cfg
          readlink ${slot}/home
          find ${slot} -name diary -o -name hostname
          etc ${slot}
          cat ${slot}/{etc/hostname,opt/tool,usr/local/bin/mine} var/{home/zoe/diary,srv/page}
          grep ' / ' ${slot}/etc/fstab`)
      ).split("\n");
      expect(JSON.parse(image)).toEqual({
        digest: system.images.v1.digest,
        timestamp: expect.stringMatching(/^\d{4}-\d\d-\d\dT/),
        image: `${system.registry.host}/os:main`,
      });
      expect(linux).toContain(`root=UUID=${uuid} ro init=/usr/lib/abroot/init console=ttyS0 quiet;`);
      expect(rest).toEqual([
        ...["var/home", "early", "tool", "mine", "diary", "page"],
        expect.stringMatching(`^UUID=${uuid} / ext4 ro\\b`),
      ]);
    }
    expect(JSON.parse(await system.look("etc a; cat a/etc/abroot/abroot.json"))).toMatchObject({
      registry: system.registry.host,
      name: "os",
      tag: "main",
      partLabelA: "vos-a",
      partLabelB: "vos-b",
      thinProvisioning: false,
    });
    expect(await system.look("skopeo inspect --format '{{.Digest}}' oci:var/lib/abroot/storage")).toBe(
      system.images.v1.digest,
    );
  });

  const withSetup = (recipe, changes) => Object.assign(recipe.postInstallation[0], changes);
  test.for([
    ["one root", (recipe) => recipe.mountpoints.splice(2, 1), "two roots, /boot and /var"],
    ["no /var", (recipe) => recipe.mountpoints.pop(), "two roots, /boot and /var"],
    [
      "a /boot that GRUB cannot write",
      (recipe) => recipe.setup[1].params.splice(1, 1, "btrfs"),
      "plain ext4",
    ],
    [
      "two roots with one label",
      (recipe) => recipe.setup[3].params.splice(0, 1, "vos-a"),
      "label of its own",
    ],
    ["a second such step", (recipe) => recipe.postInstallation.push(inChroot("ab-setup")), "only one"],
    [
      "a later grub-mkconfig",
      (recipe) => recipe.postInstallation.push(inChroot("grub-mkconfig", "/boot/grub/grub.cfg")),
      "would replace its boot menu",
    ],
    ["a root of its own", (recipe) => withSetup(recipe, { root: "b" }), 'leave "root" out'],
    [
      "root= among the kargs",
      (recipe) => withSetup(recipe, { params: { kargs: "root=x" } }),
      "for each root",
    ],
    [
      "a folder to follow",
      (recipe) => withSetup(recipe, { params: { image: "oci:image" } }),
      "in a registry",
    ],
  ])("a recipe with %s is refused before the first write", async ([, change, message]) => {
    const recipe = abRecipe(oci("oci:image:v1"));
    change(recipe);
    expect((await machine.expectExit(3, recipe)).stderr).toContain(message);
    await machine.sh("test ! -e disk.img");
  });
});
