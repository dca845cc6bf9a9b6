#!/usr/bin/env bash
# Installs what the Flink worker's image does, from a wheel, in a cached environment. Prints its Python.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
python=${PYTHON:-$root/.venv/bin/python}
# A worker must have the same Python and Beam as the program that submits the job.
read -r python_version beam_version < <("$python" -c 'import importlib.metadata, platform
print(platform.python_version(), importlib.metadata.version("apache-beam"))')
extras=$(sed -n 's|^RUN pip install .*"/src\[\([a-z0-9,]*\)\]".*|\1|p' "$root/deploy/flink/Dockerfile")
cache=${XDG_CACHE_HOME:-$HOME/.cache}/cvm-beam
venv=$cache/worker-$python_version-$beam_version

mkdir -p "$cache"
if command -v flock >/dev/null; then exec 9>"$venv.lock"; flock 9; fi
[ -x "$venv/bin/python" ] || "$python" -m uv venv --quiet --clear --python "$python" "$venv"
# Each run rebuilds the wheel. --exact also removes the packages that it no longer depends on.
"$python" -m uv pip install --quiet --python "$venv" --exact --reinstall-package cvm-beam \
  "${root}[$extras]" "apache-beam==$beam_version"
echo "$venv/bin/python"
