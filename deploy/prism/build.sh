#!/usr/bin/env bash
# Builds Prism from its Go module, once, and prints the binary's path for --prism_location.
#
#   build.sh [BEAM_VERSION]   by default, the version of Beam that $PYTHON has installed
set -euo pipefail

fail() { echo "build.sh: $*" >&2; exit 1; }

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
if [ -z "${PYTHON:-}" ] && [ -x "$root/.venv/bin/python" ]; then PYTHON=$root/.venv/bin/python; fi
version=${1:-$("${PYTHON:-python3}" -c \
  'from importlib.metadata import version; print(version("apache-beam"))')}
cache=${XDG_CACHE_HOME:-$HOME/.cache}/cvm-beam
binary=$cache/prism-$version
package=github.com/apache/beam/sdks/v2/go/cmd/prism@v$version

mkdir -p "$cache"
# A second caller waits for the first one's build instead of repeating it.
if command -v flock >/dev/null; then exec 9>"$binary.lock"; flock 9; fi

if [ ! -x "$binary" ]; then
  command -v go >/dev/null || fail "go is missing. Install it from https://go.dev/dl/"
  echo "Building Prism $version into $binary; this takes a few minutes" >&2
  work=$(mktemp -d "$cache/partial.XXXXXX")
  trap 'rm -rf "$work"' EXIT
  # Unoptimised, since the build takes longer than all the jobs that the tests give it.
  CGO_ENABLED=0 GOBIN=$work go install -trimpath -gcflags='all=-N -l -dwarf=false' \
    -ldflags='-s -w' "$package" || fail "Go could not build $package"
  mv "$work/prism" "$binary"
fi
echo "$binary"
