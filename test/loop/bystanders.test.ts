import { describe, expect, test } from "vitest";
import { BlockDevice } from "../../src/system/block/device.ts";
import { canRun } from "../support/capabilities.ts";
import { diskWith, withRoot } from "../support/disks.ts";
import { makeTinyRoot, on, recipeFor, squashfs, useLocalMachine } from "../support/fixtures.ts";
import { PROJECT, quote } from "../support/machine.ts";

describe.runIf(canRun("loop"))("devices, files and processes that a recipe does not name", () => {
  const machine = useLocalMachine();

  test("a partition that comes and goes can be asked anything at any moment", async () => {
    const disk = await diskWith(machine, "plugged");
    const partition = new BlockDevice(`${disk.slice("/dev/".length)}p1`);
    let isPlugging = true;
    const plugging = machine
      .sh(`for round in {1..150}; do partx --delete ${disk} || true; partx --add ${disk} || true; done`)
      .finally(() => {
        isPlugging = false;
      });

    const disksSeen = new Set();
    while (isPlugging) {
      for (let round = 0; round < 100; round++) {
        disksSeen.add(partition.disk.path);
        expect(partition.backing).toHaveLength(1);
      }
      await new Promise(setImmediate);
    }
    await plugging;
    expect([...disksSeen].sort()).toEqual([disk, `${disk}p1`]);
  });

  test("a swap file that is out of sight, as the host's is in a container", async () => {
    const disk = await diskWith(machine, "old");
    await machine.sh("cat > swaps", "Filename Type Size Used Priority\n/elsewhere/swapfile file 1024 0 -2\n");
    const before = `unshare --mount sh -ec 'mount --bind swaps /proc/swaps; exec "$@"' -`;
    await machine.install({ setup: on(disk, ["format", 1, "ext2"]) }, { before });
  });

  test("a loop device whose file only root can reach, beside a plan without root", async () => {
    await machine.sh(`
    cp -r ${quote(PROJECT)}/{dist,package.json} .; truncate --size=16M own.img; chmod -R a+rX .; chown nobody own.img
    mkdir --mode=700 private; truncate --size=1M private/other.img`);
    await machine.attach("private/other.img");
    await machine.sh(
      "cat > own.json",
      JSON.stringify({ disks: { d: { image: "own.img" } }, setup: on("@d", ["label", "gpt"]) }),
    );
    const asNobody = `setpriv --reuid=nobody --regid=nogroup --clear-groups ${quote(process.execPath)}`;
    const { stdout, stderr } = await machine.exec(`${asNobody} dist/installer.js plan --json own.json`);
    expect(JSON.parse(stdout).problems, stderr).toEqual([]);
  });

  test("a process in a folder whose path is too long for /proc", async () => {
    const disk = await diskWith(machine, "old");
    await machine.sh(`mkdir -p old; mount ${disk}p1 old`);
    const descend = "[(os.makedirs(name, exist_ok=True), os.chdir(name)) for name in ['d' * 250] * 20]";
    const script = `import os, subprocess, sys; start = os.getcwd(); ${descend}; sys.exit(subprocess.call(sys.argv[1:], cwd=start))`;
    await machine.install(
      { setup: on(disk, ["format", 1, "ext2"]) },
      { before: `python3 -c ${quote(script)}` },
    );
  });

  test("a scan that has the plan's own loop device open", async () => {
    await makeTinyRoot(machine);
    // The scan lets go two seconds after the installer has.
    const scan = `while [ -n "$(find /proc/$installer/fd -lname "$loop")" ]; do sleep 0.1; done; sleep 2`;
    await machine.sh(
      `truncate --size=32M kept.img; echo 1M,16M | sfdisk --quiet kept.img; mkfs.ext4 -q -E offset=${2 ** 20} kept.img 16M
    mkdir shims; cat > shims/losetup; chmod +x shims/losetup`,
      `#!/bin/bash
    PATH=\${PATH#*:}
    [[ $* == *--sizelimit=* ]] || exec losetup "$@"
    loop=$(losetup "$@") || exit
    exec 3< "$loop"
    setsid --fork env -i loop="$loop" installer=$PPID timeout 60 sh -c ${quote(scan)} &>/dev/null
    echo "$loop"`,
    );
    await machine.install(
      { disks: { d: { image: "kept.img" } }, ...withRoot([], "@d:1") },
      { before: "PATH=$PWD/shims:$PATH" },
    );
  });

  test("a scan that has the loop device of a mounted image open", async () => {
    await makeTinyRoot(machine, "head -c 30M /dev/urandom > big", "big");
    await machine.sh(
      "mkdir mount-shim; cat > mount-shim/mount; chmod +x mount-shim/mount",
      `#!/bin/bash
    PATH=\${PATH#*:}
    mount "$@" || exit
    [[ $* == *loop,* ]] || exit 0
    exec 3< "$(findmnt --noheadings --output SOURCE "\${@: -1}")"
    touch scanned; setsid --fork env -i sleep 2 &>/dev/null`,
    );
    // Only the mounted image shows for certain that it does not fit. The run must leave no loop device behind.
    await machine.expectExit(8, recipeFor([["/", "ext4", 20]], squashfs("big.squashfs")), {
      before: "PATH=$PWD/mount-shim:$PATH",
    });
    await machine.sh("test -e scanned");
  });
});
