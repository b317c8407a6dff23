import { afterAll, beforeAll, expect, test } from "vitest";
import { describeLongGuest } from "../support/capabilities.ts";
import { makeTinyRoot, on, squashfs } from "../support/fixtures.ts";
import { Guest } from "../support/guest.ts";

describeLongGuest("f2fs on a kernel that has its driver", () => {
  const guest = new Guest();
  beforeAll(async () => {
    // The guest's Debian has the module but not f2fs-tools, so it borrows this machine's.
    await guest.host.sh("mkdir -p payload/bin; cp /sbin/{mkfs.f2fs,fsck.f2fs,f2fslabel} payload/bin/");
    await guest.start();
  });
  afterAll(() => guest.close());

  test("a root is installed and mounts, and is not relabelled while it is mounted", async () => {
    const disk = await guest.disk();
    await makeTinyRoot(guest, "echo hello > etc/greeting; chown 12:34 etc/greeting");
    await guest.install({
      setup: on(disk, ["label", "gpt"], ["mkpart", "root", "f2fs", 1, 257]),
      mountpoints: [{ partition: `${disk}1`, target: "/", options: "noatime,gc_merge" }],
      installation: squashfs(),
    });
    await guest.sh(`fsck.f2fs --dry-run -f ${disk}1`);
    const { UUID } = await guest.probe(`${disk}1`);

    await guest.sh(`mkdir r; mount ${disk}1 r`);
    expect(await guest.sh("findmnt -no FSTYPE r; cat r/etc/greeting; stat -c %u:%g r/etc/greeting")).toBe(
      "f2fs\nhello\n12:34",
    );
    expect(await guest.sh("cat r/etc/fstab")).toContain(`UUID=${UUID} / f2fs noatime,gc_merge 0 0`);
    const { stderr } = await guest.expectExit(8, { setup: on(disk, ["setlabel", 1, "new"]) });
    expect(stderr).toContain("f2fs cannot be relabelled while it is mounted");
  });

  test("luks-f2fs is made inside LUKS", async () => {
    const disk = await guest.disk();
    await guest.install({
      setup: on(disk, ["label", "gpt"], ["mkpart", "data", "luks-f2fs", 1, 69, "secret"]),
    });
    await guest.sh(`cryptsetup open --key-file=- ${disk}1 inside`, "secret");
    expect(await guest.probe("/dev/mapper/inside")).toMatchObject({ TYPE: "f2fs", LABEL: "data" });
    await guest.sh("fsck.f2fs --dry-run -f /dev/mapper/inside");
  });
});
