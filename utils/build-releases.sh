#!/bin/bash
# Builds each release from the git history, for the compatibility tests. Prints a line for each: its commit,
# and the folder that holds its files and dist/. The folder is left out where the history lacks the commit.
set -euo pipefail
# shellcheck source=utils/common.sh
source "$(dirname "$0")/common.sh"

# Add each new release here, by its full commit hash.
releases=(
  1551443951f1f9f11416be829e87d2314ce0259f # 0.1.0
)

# git refuses to read a repository that belongs to another user.
project_git() { as_owner git -C "$PROJECT" "$@"; }

is_in_history() {
  [[ -e $PROJECT/.git ]] || return 1
  local found
  # Unlike -e, --batch-check tells a missing commit from a failure of git.
  found=$(project_git cat-file --batch-check <<<"$1") || die "cannot read the git history"
  [[ $found != *missing ]]
}

build_release() (
  commit=$1 out=$2
  require_root
  begin_build "Building the release ${commit:0:7} (once)"
  mkdir "$work/tree"
  project_git archive "$commit" | tar --extract --no-same-permissions --directory "$work/tree"
  cd "$work/tree"

  if cmp -s package-lock.json "$PROJECT/package-lock.json" && [[ -d $PROJECT/node_modules ]]; then
    ln -s "$PROJECT/node_modules" node_modules
  else
    npm ci --include=dev --ignore-scripts --no-audit --no-fund >&2
  fi
  node utils/build.js >&2
  # The bundle needs nothing but Node.
  mv node_modules "$work/"
  # Another run may have built the same release meanwhile.
  mv -T "$work/tree" "$out" 2>/dev/null || [[ -d $out ]] || die "cannot create $out"
)

for commit in "${releases[@]}"; do
  out=$CACHE/release-$commit
  if [[ ! -d $out ]] && is_in_history "$commit"; then build_release "$commit" "$out"; fi
  if [[ -d $out ]]; then echo "$commit $out"; else echo "$commit"; fi
done
