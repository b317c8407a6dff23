#!/bin/bash
# Builds a .deb and a tarball with the Node that runs this script, and prints their paths. Needs no root.
#   utils/package.sh [--no-build] [FOLDER]      FOLDER is out/ by default
set -euo pipefail
# shellcheck source=utils/common.sh
source "$(dirname "$0")/common.sh"

if [[ ${1:-} == --no-build ]]; then shift; else build_project; fi
out=$(realpath -m "${1:-$PROJECT/out}")
version=$(node -p 'require(process.argv[1]).version' "$PROJECT/package.json")
architecture=$(dpkg --print-architecture)
name=installer-$version-linux-$architecture
umask 022
mkdir -p "$out"
work=$(mktemp -d "$out/.packaging.XXXXXX")
trap 'rm -rf --one-file-system "$work"' EXIT

# The same tree serves as /usr in the .deb, and runs from anywhere in the tarball.
tree=$work/$name
lib=$tree/lib/installer
doc=$tree/share/doc/installer
mkdir -p "$lib/names" "$doc" "$tree"/{bin,share/{installer,man/man1,bash-completion/completions,zsh/vendor-completions}}

node=$(node -p process.execPath)
licences=("$PROJECT/dist/LICENSES.txt")
depends="libc6 (>= 2.28), libstdc++6, libgcc-s1"
# A distribution's Node is split into many libraries, and finds its scripts by absolute paths. It cannot be carried.
if [[ $(ldd "$node") =~ libnode|libuv|libicu|libssl ]]; then
  say "$node is a distribution's, so the packages need Node on the target. To carry one, put nodejs.org's first on the PATH."
  ln -s /usr/bin/node "$lib/node"
  depends="nodejs (>= 20.19)"
else
  install -m 755 "$node" "$lib/node"
  licence=$(find "${node%/bin/node}"/{,share/doc/node*/}LICENSE -print -quit 2>/dev/null || true)
  [[ $licence ]] || die "$node has no LICENSE beside it, which a package that carries it must have"
  licences+=("$licence")
fi

cp -r "$PROJECT/dist" "$lib/"
rm -rf "$lib/dist/types"
echo '{ "type": "module" }' >"$lib/package.json"
install -m 755 "$PROJECT/utils/launcher.sh" "$tree/bin/installer"
for program in albius abroot; do
  ln -s installer "$tree/bin/$program"
  ln -s installer.1.gz "$tree/share/man/man1/$program.1.gz"
  ln -s installer "$tree/share/bash-completion/completions/$program"
done
for program in installer albius abroot; do ln -s ../dist/installer.js "$lib/names/$program"; done

cp -r "$PROJECT"/{schemas,recipes,docs/examples,utils/ansible} "$tree/share/installer/"
cp -r "$PROJECT"/{README.md,RECIPE.md,docs} "$doc/"
cat "${licences[@]}" | gzip -9n >"$doc/third-party-licenses.gz"
gzip -9n <"$doc/docs/installer.1" >"$tree/share/man/man1/installer.1.gz"
rm "$doc/docs/installer.1"
"$node" "$lib/names/installer" completion bash >"$tree/share/bash-completion/completions/installer"
"$node" "$lib/names/installer" completion zsh >"$tree/share/zsh/vendor-completions/_installer"
chmod -R go+rX,go-w "$tree"

tar --create --gzip --owner=0 --group=0 --sort=name --file "$work/$name.tar.gz" --directory "$work" "$name"

mkdir -p "$work/deb/DEBIAN"
mv "$tree" "$work/deb/usr"
cat >"$work/deb/DEBIAN/control" <<CONTROL
Package: installer
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-The installer project} <${DEBEMAIL:-root@localhost}>
Installed-Size: $(du -sk "$work/deb/usr" | cut -f1)
Depends: $depends, parted, mount, lvm2, dmsetup, thin-provisioning-tools,
 cryptsetup-bin, btrfs-progs, e2fsprogs, dosfstools, squashfs-tools (>= 1:4.5), zstd
Recommends: isal, efibootmgr, xfsprogs, ntfs-3g, mdadm, ca-certificates
Suggests: f2fs-tools, reiserfsprogs, udftools
Provides: albius, abroot
Conflicts: albius, abroot
Replaces: albius, abroot
Section: admin
Priority: optional
Description: Linux installer back end
 Takes a blank disk to a booting system with two roots, from a JSON recipe and a
 squashfs or OCI image. It runs Albius's recipes unchanged, and keeps the system
 current with atomic A/B upgrades.
CONTROL
(cd "$work/deb" && find usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums)
deb=installer_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zzstd --build "$work/deb" "$work/$deb" >&2

mv "$work/$deb" "$work/$name.tar.gz" "$out/"
printf '%s\n' "$out/$deb" "$out/$name.tar.gz"
