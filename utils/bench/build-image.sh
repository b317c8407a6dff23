#!/bin/bash
# Builds what the benchmark installs, and prints the folder that holds it. It is cached until this script changes.
#   layout/          an OCI layout with the tags 1 and 10, which holds the system ten times
#   layer-N.tar      the layers of the tag 1, uncompressed
#   root.squashfs    the same system
set -euo pipefail
# shellcheck source=utils/common.sh
source "$(dirname "$0")/../common.sh"
require_root

packages=(
  linux-image-amd64 initramfs-tools systemd-sysv udev dbus grub2-common grub-pc-bin grub-efi-amd64-bin shim-signed
  lvm2 thin-provisioning-tools cryptsetup btrfs-progs locales console-setup sudo iputils-ping python3 perl
)
suite=$(os_release VERSION_CODENAME)
out="$CACHE/bench-$suite-$(sha256sum "$0" | cut -c1-12)"
if [[ -d $out ]]; then
  echo "$out"
  exit 0
fi

say "Building the benchmark's Debian $suite (once, about ten minutes and 5 GB)"
mkdir -p "$CACHE"
work=$(mktemp -d "$CACHE/building.XXXXXX")
trap 'rm -rf --one-file-system "$work"' EXIT
cd "$work"
mkdir -p out/layout/blobs/sha256
debian_sources >sources.list
# shellcheck disable=SC2016 # mmdebstrap passes the root as $1
unshare --mount mmdebstrap --mode=root --variant=minbase --include="$(IFS=,; echo "${packages[*]}")" \
  --setup-hook='mkdir -p "$1/etc/initramfs-tools/conf.d"; echo MODULES=list > "$1/etc/initramfs-tools/conf.d/small"' \
  "$suite" root sources.list >&2
# With no kernel in /boot, the install has no initramfs to make.
mv root/boot/vmlinuz-* root/usr/lib/modules/*/
rm -f root/vmlinuz*

archive() { tar --create --format=posix --pax-option=delete=atime,delete=ctime --sort=name --numeric-owner --xattrs --xattrs-include='*' --directory=root "$@"; }

# Stores stdin as a blob, and prints the members of its descriptor.
blob() {
  cat >blob
  local hex
  hex=$(sha256sum blob | cut -c1-64)
  printf '"mediaType":"application/vnd.oci.image.%s","digest":"sha256:%s","size":%s' "$1" "$hex" "$(stat -c %s blob)"
  mv blob "out/layout/blobs/sha256/$hex"
}

layers='' diff_ids='' manifests=''
add_layer() {
  diff_ids+=,\"sha256:$(sha256sum "$1" | cut -c1-64)\"
  layers+=",{$("${@:2}" <"$1" | blob layer.v1.tar+gzip)}"
}
tag() {
  local config manifest
  config=$(echo "{\"os\":\"linux\",\"architecture\":\"$(dpkg --print-architecture)\",\"rootfs\":{\"type\":\"layers\",\"diff_ids\":[${diff_ids#,}]}}" | blob config.v1+json)
  manifest=$(echo "{\"schemaVersion\":2,\"mediaType\":\"application/vnd.oci.image.manifest.v1+json\",\"config\":{$config},\"layers\":[${layers#,}]}" | blob manifest.v1+json)
  manifests+=",{$manifest,\"annotations\":{\"org.opencontainers.image.ref.name\":\"$1\"}}"
}

parts=(./usr/share ./usr/lib/x86_64-linux-gnu ./usr/lib/modules)
[[ -d root/${parts[1]} ]] || parts[1]=./usr/lib/aarch64-linux-gnu
layer() { if (($1 == 0)); then archive "${@:2}" "${parts[@]/#/--exclude=}" .; else archive "${@:2}" "${parts[$1 - 1]}"; fi; }
for index in 0 1 2 3; do
  layer $index >out/layer-$index.tar
  add_layer out/layer-$index.tar pigz -6
done
tag 1
for copy in {2..10}; do
  for index in 0 1 2 3; do
    layer $index --transform="s,^\.,./copy-$copy,S" >layer.tar
    add_layer layer.tar igzip -3 --stdout
  done
done
tag 10
echo '{"imageLayoutVersion":"1.0.0"}' >out/layout/oci-layout
echo "{\"schemaVersion\":2,\"manifests\":[${manifests#,}]}" >out/layout/index.json

mksquashfs root out/root.squashfs -comp zstd -Xcompression-level 3 -quiet -no-progress >&2
find root | wc -l >out/entries
mv out "$out"
echo "$out"
