import { expect, test } from "vitest";
import { folderWith, installer } from "../support/cli.ts";

test.for([
  ["root.tar.zst", "tar"],
  ["root.tgz", "tar"],
  ["out/root.tar", "tar"],
  ["./root.tar.xz", "tar"],
  ["root.squashfs", "unsquashfs"],
  ["build.x86/root.squashfs", "unsquashfs"],
  ["registry.example/os:1.squashfs", "oci"],
  ["/srv/root", "unsquashfs"],
  ["https://example.org/root?format=.tar", "unsquashfs"],
  ["debian", "oci"],
  ["os:1.tar", "oci"],
  ["registry.example/os.tar", "oci"],
  ["oci-archive:os.tar", "oci"],
])("%s, which is no file yet, gets the method %s", ([source, method]) => {
  const words = ["new", "--preset", "single", "--disk", "new.img", "--size", "4GiB", "--source", source];
  expect(JSON.parse(installer(words, { cwd: folderWith() }).stdout).installation.method).toBe(method);
});
