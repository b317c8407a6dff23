import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { script } from "./ab.ts";
import { debian } from "./fixtures.ts";
import { file, symlink } from "./images.ts";

// The test Debian's GRUB under other version numbers, as later and earlier images would carry it.

const inDebian = (path) => join(debian(), "root", path);

export function grubVersion() {
  return /^grub_package_version="(.*)"/m.exec(
    readFileSync(inDebian("usr/lib/grub/i386-pc/modinfo.sh"), "utf8"),
  )[1];
}

/** As long as the real one, so that it can take its place in a program. */
export const withMajor = (major) => grubVersion().replace(/^\d/, major);

/** The entries of a layer with GRUB for BIOS, whose menu shows `version`. */
export function biosGrub(version) {
  const real = grubVersion();
  const copy = (path) => {
    const text = readFileSync(inDebian(path), "latin1").replaceAll(real, version);
    return file(path.replace(/^\/?(usr\/)?/, "usr/"), Buffer.from(text, "latin1"), { mode: 0o755 });
  };
  const root = inDebian("");
  const libraries = execFileSync("chroot", [root, "ldd", "/usr/sbin/grub-install"], {
    encoding: "utf8",
  }).match(/\/\S+/g);
  const modules = readdirSync(inDebian("usr/lib/grub/i386-pc")).map((name) => `usr/lib/grub/i386-pc/${name}`);
  const resolved = (path) => execFileSync("chroot", [root, "realpath", path], { encoding: "utf8" }).trim();
  return [
    // grub-install asks it where a partition is in sysfs.
    script(
      "usr/bin/udevadm",
      'for word; do device=$word; done; echo /class/block/"$(busybox basename "$device")"',
    ),
    symlink("lib", "usr/lib"),
    symlink("lib64", "usr/lib64"),
    ...["usr/sbin/grub-install", ...modules].map(copy),
    ...libraries.map((path) =>
      file(path.replace(/^\/(usr\/)?/, "usr/"), readFileSync(inDebian(resolved(path))), { mode: 0o755 }),
    ),
  ];
}

/** For `makeVersion`: GRUB for both kinds of firmware. That breaks its signature, so Secure Boot must be off. */
export const renumberedGrub = (version) => `
  (cd ${inDebian("")}; cp --parents --target-directory="$OLDPWD" usr/lib/grub/*/{modinfo.sh,normal.mod,*.efi.signed} 2>/dev/null || true)
  find usr/lib/grub -type f -exec perl -pi -e 's/\\Q${grubVersion()}\\E/${version}/g' {} +\n`;
