import { beforeAll, describe, expect, test } from "vitest";
import { canRun } from "../support/capabilities.ts";
import {
  inChroot,
  inspect,
  makeTinyRoot,
  onHost,
  recipeFor,
  squashfs,
  useLocalMachine,
} from "../support/fixtures.ts";

describe.runIf(canRun("loop"))("shell steps", () => {
  const machine = useLocalMachine();
  const recipe = (...steps) => recipeFor([["/"], ["/var"]], squashfs(), steps);

  beforeAll(() => makeTinyRoot(machine, "echo 'nameserver image' > etc/resolv.conf"));

  test("run in order, show their output, and stop at the first failure", async () => {
    const { stderr } = await machine.expectExit(
      1,
      recipe(
        inChroot("shell", "echo one | cat > /log; echo hello", "echo why >&2; exit 9", "echo three >> /log"),
      ),
    );
    expect(stderr).toContain("Setup [1/3]: label\n");
    expect(stderr).toContain("Post-installation [1/1]: shell\n  hello\n");
    expect(stderr).toMatch(
      /^installer: step: recipe.json:\d+: post-installation step 1 \(shell\): `.*exit 9` failed with status 9: why \(exit 1\)$/m,
    );
    expect(await inspect(machine, { a: 1 }, "cat a/log")).toBe("one");
  });

  test("act on the host unless chroot is true, and get the named disks as variables", async () => {
    await machine.install(
      recipe(
        {
          operation: "shell",
          params: ["echo $DISK_MAIN $DISK_MAIN_2 $(findmnt -no SOURCE /mnt/a/var) > seen"],
        },
        inChroot("shell", 'test -b "$DISK_MAIN_1"'),
      ),
    );
    expect(await machine.sh("cat seen")).toMatch(/^(\/dev\/loop\d+) \1p2 \1p2$/);
  });

  test("find the kernel's folders in a chroot, and never under /mnt/a on the host", async () => {
    const bound = inChroot("shell", "test -c /dev/null -a -e /proc/self/status -a -d /sys/class");
    await machine.install(recipe(bound, onHost("shell", "findmnt -Rnlo TARGET /mnt/a > seen"), bound));
    expect(await machine.sh("cat seen")).toBe("/mnt/a\n/mnt/a/var");
  });

  test("keep what they mount for later steps, which write through it", async () => {
    await machine.install(
      recipe(
        inChroot(
          "shell",
          "mkdir /var/upper /var/work",
          "mount -t overlay overlay -o lowerdir=/etc,upperdir=/var/upper,workdir=/var/work /etc",
        ),
        inChroot("hostname", "layered"),
        onHost("shell", "grep layered /mnt/a/etc/hostname"),
      ),
    );
    const script = "cat v/upper/hostname a/etc/resolv.conf; ls -A a/etc v/upper | xargs";
    expect(await inspect(machine, { a: 1, v: 2 }, script)).toBe(
      "layered\nnameserver image\na/etc: crypttab fstab resolv.conf v/upper: hostname hosts",
    );
  });

  test("may unmount, move the whole system and mount again", async () => {
    const rearrange = [
      ...["umount /mnt/a/var", "mkdir /mnt/a/.system", "mv /mnt/a/* /mnt/a/.system/", "mkdir /mnt/a/var"],
      ...["ln -rs /mnt/a/.system/bin /mnt/a/.system/etc /mnt/a/", "mount $DISK_MAIN_2 /mnt/a/var"],
    ];
    await machine.install(
      recipe(
        inChroot("shell", ":"),
        onHost("shell", ...rearrange),
        inChroot("hostname", "moved"),
        inChroot("shell", "cat /etc/hostname > /var/name"),
      ),
    );
    expect(await inspect(machine, { a: 1, v: 2 }, "cat a/.system/etc/hostname v/name")).toBe("moved\nmoved");
  });

  test("do not hang on a daemon that they start, which is ended", async () => {
    await machine.install(recipe(inChroot("shell", "setsid sleep 987654 &")));
    expect((await machine.exec("pgrep -fx 'sleep 987654'")).stdout).toBe("");
  });

  test.for([
    ["echo 'nameserver image' > etc/resolv.conf", "regular file 'a/etc/resolv.conf'"],
    [
      "ln -s ../run/systemd/resolve/stub.conf etc/resolv.conf",
      "symbolic link 'a/etc/resolv.conf' -> '../run/systemd/resolve/stub.conf'",
    ],
    ["ln -s /etc/elsewhere etc/resolv.conf", "symbolic link 'a/etc/resolv.conf' -> '/etc/elsewhere'"],
    [":", "none"],
  ])("get the host's name servers in a chroot, and the image's own come back: %s", async ([setup, after]) => {
    await machine.sh("rm -rf named; echo 'nameserver 127.0.0.53' > host-resolv.conf");
    await makeTinyRoot(machine, setup, "named");
    const before = `unshare --mount bash --norc -c 'mount --bind host-resolv.conf /etc/resolv.conf; exec "$@"' -`;
    await machine.install(
      recipeFor([["/"]], squashfs("named.squashfs"), [
        inChroot("shell", "grep -x 'nameserver 127.0.0.53' /etc/resolv.conf"),
      ]),
      { before },
    );
    const script =
      "stat --format='%F %N' a/etc/resolv.conf 2>/dev/null || echo none; grep -rl 127.0.0.53 a || true";
    expect(await inspect(machine, { a: 1 }, script)).toBe(after);
  });

  test("may copy /etc as the image has it, and unmount an overlay on it", async () => {
    const overlay = "mount -t overlay overlay -o lowerdir=/etc,upperdir=/var/upper,workdir=/var/work /etc";
    await machine.install(
      recipe(inChroot("shell", "cp -a /etc /var/copy", "mkdir /var/upper /var/work", overlay, "umount /etc")),
    );
    expect(await inspect(machine, { v: 2 }, "cat v/copy/resolv.conf*")).toBe("nameserver image");
  });

  test("may replace resolv.conf for good", async () => {
    await machine.install(recipe(inChroot("shell", "echo 'nameserver chosen' > /etc/resolv.conf", ":")));
    expect(await inspect(machine, { a: 1 }, "cat a/etc/resolv.conf*")).toBe("nameserver chosen");
  });
});
