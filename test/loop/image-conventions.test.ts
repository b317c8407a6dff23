import { describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import {
  inChroot,
  inspect,
  makeTinyRoot,
  on,
  recipeFor,
  squashfs,
  useLocalMachine,
} from "../support/fixtures.ts";

describe.runIf(canRun("loop"))("an image's own conventions", () => {
  const machine = useLocalMachine();

  test("a menu for /boot/grub reaches a GRUB that reads /boot/grub2", async () => {
    await makeTinyRoot(
      machine,
      `mkdir boot/grub; echo theme > boot/grub/splash; touch bin/grub2-install
      printf '#!/bin/sh\\necho menu > "$2"\\n' > bin/grub2-mkconfig; chmod +x bin/grub2-*`,
      "fedora",
    );
    const steps = [
      inChroot("grub-mkconfig", "/boot/grub/grub.cfg"),
      inChroot("shell", "echo own > /boot/grub/custom.cfg"),
    ];
    await machine.install(recipeFor([["/"], ["/boot"]], squashfs("fedora.squashfs"), steps));
    expect(await inspect(machine, { boot: 2 }, "cd boot/grub2; cat grub.cfg custom.cfg splash")).toBe(
      "menu\nown\ntheme",
    );
  });

  test("grub-default-config wins over a drop-in that overrides it, and leaves the rest in force", async () => {
    await makeTinyRoot(
      machine,
      `mkdir -p etc/default/grub.d; cd etc/default/grub.d
      printf '%s\\n' GRUB_TIMEOUT=0 'export GRUB_CMDLINE_LINUX="cloud"' GRUB_TERMINAL=console > 50-cloud.cfg
      echo 'GRUB_CMDLINE_LINUX="$GRUB_CMDLINE_LINUX crashkernel=1G"' > kdump.cfg
      echo GRUB_TIMEOUT=1 > unread.disabled`,
      "cloud",
    );
    const step = inChroot("grub-default-config", "GRUB_TIMEOUT=7", "GRUB_CMDLINE_LINUX=quiet splash");
    const { stderr } = await machine.install(recipeFor([["/"]], squashfs("cloud.squashfs"), [step]));
    expect(stderr).toContain("50-cloud.cfg would have overridden GRUB_TIMEOUT and GRUB_CMDLINE_LINUX");
    const read = `cd r/etc/default; for file in grub grub.d/*.cfg; do source $file; done
      echo "$GRUB_TIMEOUT|$GRUB_CMDLINE_LINUX|$GRUB_TERMINAL|$(<grub.d/unread.disabled)"`;
    expect(await inspect(machine, { r: 1 }, read)).toBe(
      "7|quiet splash crashkernel=1G|console|GRUB_TIMEOUT=1",
    );
  });

  describe("a filesystem lacks the features that older systems cannot read", () => {
    const format = async (filesystem, before) => {
      const disk = await machine.disk("400M");
      await machine.install(
        { setup: on(disk, ["label", "gpt"], ["mkpart", "data", filesystem, 1, -1]) },
        { before },
      );
      return `${disk}p1`;
    };

    test("although this machine's mke2fs.conf asks for them", async () => {
      await machine.sh(
        "cat > mke2fs.conf",
        "[fs_types]\next4 = {\nfeatures = has_journal,extent,metadata_csum,metadata_csum_seed,orphan_file\n}\n",
      );
      const device = await format("ext4", "MKE2FS_CONFIG=$PWD/mke2fs.conf");
      const features = (await machine.sh(`dumpe2fs -h ${device} | grep '^Filesystem features'`)).split(/\s+/);
      expect(features).toContain("metadata_csum");
      expect(features.filter((name) => /orphan_file|csum_seed/.test(name))).toEqual([]);
    });

    test("and a mkfs that is too old to know one is not told of it", async () => {
      await machine.sh(
        "mkdir -p old; cat > old/mkfs.ext4; chmod +x old/mkfs.ext4",
        `#!/bin/sh
        case $* in -V) echo 'mke2fs 1.46.2 (28-Feb-2021)' >&2; exit ;; *orphan_file*) exit 1 ;; esac
        exec /sbin/mkfs.ext4 "$@"`,
      );
      expect((await machine.probe(await format("ext4", "PATH=$PWD/old:$PATH"))).TYPE).toBe("ext4");
    });
  });
});
