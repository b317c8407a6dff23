#!/bin/bash
# Installs a small Debian into the image file out/demo.img and boots both of its roots in QEMU.
# No real disk is touched.
set -euo pipefail
# shellcheck source=utils/common.sh
source "$(dirname "$0")/common.sh"
require_root
[[ $(uname -m) == x86_64 ]] || die "the demo boots with BIOS GRUB, which needs an x86-64 machine"

install_packages "${INSTALLER_PACKAGES[@]}" "${QEMU_PACKAGES[@]}" mmdebstrap
[[ ${1:-} == --no-build ]] || build_project
debian=$("$PROJECT/utils/build-debian.sh")

cd "$PROJECT"
as_owner mkdir -p out
ln -sfn "$debian/root.squashfs" out/debian.squashfs
export DEMO_PASSWORD=${DEMO_PASSWORD:-demo-password}

say "Installing recipes/demo.json into out/demo.img"
node dist/installer.js recipes/demo.json

say "Booting out/demo.img in QEMU (about a minute for each root without KVM)"
node utils/boot-demo.js out/demo.img

say "To look around, log in as demo, with the password in \$DEMO_PASSWORD or else demo-password:"
echo "    sudo qemu-system-x86_64 -m 1G -drive file=$PROJECT/out/demo.img,format=raw,if=virtio" >&2
