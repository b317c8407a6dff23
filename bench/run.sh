#!/bin/bash
# Installs what the benchmark needs, and runs it. docs/performance.md has the method.
#   bench/run.sh [--runs N] [--chart FILE] [CASE]...
set -euo pipefail
# shellcheck source=utils/common.sh
source "$(dirname "$0")/../utils/common.sh"
require_root
install_packages "${INSTALLER_PACKAGES[@]}" mmdebstrap docker-registry skopeo podman rsync curl pigz
build_project
BENCH_IMAGE=$("$PROJECT/bench/build-image.sh")
export BENCH_IMAGE
# With a /mnt and a lock of its own, and no mount that outlives it.
# shellcheck disable=SC2016
exec unshare --mount sh -ec 'for folder in /mnt /run/installer; do mkdir -p $folder; mount -t tmpfs tmpfs $folder; done; exec node "$@"' \
  sh "$PROJECT/bench/main.js" "$@"
