#!/bin/bash
# Builds the two images of a delta case, and prints their folder: an OCI layout with the tags old and new.
#   utils/bench/build-pair.sh packages|kernel|recut     cached until this script or the system in $BENCH_IMAGE changes
#   utils/bench/build-pair.sh large FOLDER              too large to keep
set -euo pipefail
shopt -s inherit_errexit
# shellcheck source=utils/common.sh
source "$(dirname "$0")/../common.sh"
self=$PROJECT/utils/bench/build-pair.sh
pair=$1
out=${2:-$CACHE/bench-$pair-$({ cat "$self"; basename "$BENCH_IMAGE"; } | sha256sum | cut -c1-12)}
if [[ -d $out ]]; then
  echo "$out"
  exit 0
fi

say "Building the images of the case $pair"
work=$(mktemp -d "$(dirname "$out")/building.XXXXXX")
trap 'rm -rf --one-file-system "$work"' EXIT
cd "$work"
mkdir -p out/blobs/sha256 old new

archive() { tar --create --format=posix --pax-option=delete=atime,delete=ctime --sort=name --numeric-owner --xattrs --xattrs-include='*' "$@"; }
extract() { tar --extract --numeric-owner --xattrs --xattrs-include='*' "$@"; }

# Stores stdin as a blob, and prints the members of its descriptor.
blob() {
  cat >blob
  local hex
  hex=$(openssl sha256 -r blob | cut -c1-64)
  printf '"mediaType":"application/vnd.oci.image.%s","digest":"sha256:%s","size":%s' "$1" "$hex" "$(stat -c %s blob)"
  mv blob "out/blobs/sha256/$hex"
}

layers='' diff_ids='' manifests='' gzip=(pigz -6)
add_layer() {
  archive "$@" >layer.tar
  diff_ids+=,\"sha256:$(openssl sha256 -r layer.tar | cut -c1-64)\"
  layers+=",{$("${gzip[@]}" <layer.tar | blob layer.v1.tar+gzip)}"
}
tag() {
  local config manifest
  config=$(echo "{\"os\":\"linux\",\"architecture\":\"$(dpkg --print-architecture)\",\"rootfs\":{\"type\":\"layers\",\"diff_ids\":[${diff_ids#,}]}}" | blob config.v1+json)
  manifest=$(echo "{\"schemaVersion\":2,\"mediaType\":\"application/vnd.oci.image.manifest.v1+json\",\"config\":{$config},\"layers\":[${layers#,}]}" | blob manifest.v1+json)
  manifests+=",{$manifest,\"annotations\":{\"org.opencontainers.image.ref.name\":\"$1\"}}"
  layers='' diff_ids=''
}

# Prints NAME=OLDEST NAME=NEWEST for each of these packages that the archive offers in several versions.
updates() {
  apt-cache madison "$@" | awk -F ' *[|] *' '
    $3 ~ /Packages$/ { sub(/^ */, "", $1); if (!($1 in newest)) newest[$1] = $2; oldest[$1] = $2 }
    END { for (name in newest) if (oldest[name] != newest[name]) print name "=" oldest[name], name "=" newest[name] }' | sort
}

# Makes each image one layer, with the files of one column of out/packages.
from_packages() {
  local side column=0 deb
  [[ -s out/packages ]] || die "the archive offers no update for the case $pair"
  for side in old new; do
    mkdir debs-$side
    column=$((column + 1))
    cut -d ' ' -f $column out/packages | (cd debs-$side && xargs apt-get download -qq -o APT::Sandbox::User=root >&2)
    for deb in debs-"$side"/*.deb; do dpkg-deb --extract "$deb" $side; done
    # As in the system itself, so that an install has no initramfs to make.
    if [[ $pair == kernel ]]; then mv $side/boot/vmlinuz-* $side/lib/modules/*/; fi
    add_layer --directory=$side .
    tag $side
  done
}

# Prints MiB of text that never repeats, and is the same for the same seed.
noise() { head --bytes=$(($2 * 3 << 18)) /dev/zero | openssl enc -aes-128-ctr -K "$(printf %032x "$1")" -iv "$(printf %032x 0)" | base64 --wrap=0; }

case $pair in
packages)
  update_package_lists
  mapfile -t installed < <(extract --to-stdout --file="$BENCH_IMAGE/layer-0.tar" ./var/lib/dpkg/status | sed -n 's/^Package: //p')
  updates "${installed[@]}" >out/packages
  from_packages
  ;;
kernel)
  # Each kernel is a package of its own name, on which this one depends.
  update_package_lists
  for version in $(updates "linux-image-$(dpkg --print-architecture)"); do
    apt-cache show "$version" | sed -nE 's/^Depends: (\S+) \(= ([^)]+)\).*/\1=\2/p' | sort -u
  done | xargs --no-run-if-empty >out/packages
  from_packages
  ;;
recut)
  # The system's four layers go by folder. The new seven go by a hash of the name, so no file keeps its neighbours.
  for index in 0 1 2 3; do extract --directory=new --file="$BENCH_IMAGE/layer-$index.tar"; done
  skopeo --insecure-policy copy --quiet "oci:$BENCH_IMAGE/layout:1" oci:out:old
  manifests=,$(node -p 'JSON.stringify(require("./out/index.json").manifests[0])')
  (cd new && find . -type d | LC_ALL=C sort) >folders
  (cd new && find . ! -type d | LC_ALL=C sort) | perl -MDigest::MD5=md5 -ne 'open my $list, ">>", "list-" . unpack("N", md5 $_) % 7; print $list $_'
  for list in list-?; do add_layer --directory=new --no-recursion --files-from=<(LC_ALL=C sort folders "$list"); done
  tag new
  ;;
large)
  gzip=(igzip -1 --stdout)
  packages=$("$self" packages)
  noise 1 2560 >huge
  for side in old new; do
    digest=$(skopeo inspect --format '{{index .Layers 0}}' "oci:$packages:$side")
    extract --directory=$side --gzip --file="$packages/blobs/${digest/://}"
    extract --directory=$side --file="$BENCH_IMAGE/layer-3.tar"
  done
  mv huge old
  # An insertion that shifts all after it, 16 MiB that are new, and 40 small edits.
  { head --bytes=100M old/huge; echo inserted; tail --bytes=+$(((100 << 20) + 1)) old/huge; noise 2 16; } >new/huge
  for edit in {1..40}; do echo "edit $edit" | dd of=new/huge bs=1M seek=$((edit * 61)) conv=notrunc status=none; done
  for side in old new; do
    add_layer --directory=$side .
    rm -r $side
    tag $side
  done
  ;;
*) die "there is no case $pair" ;;
esac

echo '{"imageLayoutVersion":"1.0.0"}' >out/oci-layout
echo "{\"schemaVersion\":2,\"manifests\":[${manifests#,}]}" >out/index.json
mv out "$out"
echo "$out"
