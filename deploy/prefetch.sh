#!/usr/bin/env bash
# Downloads and builds what `make test-servers` needs. It is safe to run beside `make test`.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
export PYTHON=${PYTHON:-$root/.venv/bin/python}

is_installed() {
  "$PYTHON" -c 'from importlib.metadata import version
for name in ("cvm-beam", "apache-beam", "uv"): version(name)' 2>/dev/null
}

"$root/deploy/kafka/broker.sh" jars
"$root/deploy/flink/flink.sh" jars

# The rest must match the installed Beam, which make may still be installing.
is_installed || echo "Waiting for \`make test\` to install the packages for $PYTHON" >&2
for _ in $(seq 300); do is_installed && break; sleep 2; done
is_installed || { echo "prefetch.sh: run \`make test\` first, to install the packages" >&2; exit 1; }

"$root/deploy/prism/build.sh"
"$root/tests/runners/worker_venv.sh"
