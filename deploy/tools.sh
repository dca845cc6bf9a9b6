#!/usr/bin/env bash
# Puts the programs that some tests need in the cache, unless they are on the PATH: MinIO and
# PostgreSQL from conda-forge, Prometheus's promtool from Debian, and Apicurio's schema registry
# from Maven Central.
set -euo pipefail

tools=${XDG_CACHE_HOME:-$HOME/.cache}/cvm-beam/tools
export PATH=$PATH:$tools/bin

download=$(mktemp -d)
trap 'rm -rf "$download"' EXIT

need() { command -v "$1" >/dev/null || { echo "tools.sh: install $1, to get $2" >&2; exit 1; }; }

install_from_conda_forge() {
  need micromamba "$1"
  rm -rf "$2"
  micromamba create --quiet --yes --prefix "$2" --channel conda-forge "$1" >&2
}

command -v minio >/dev/null || install_from_conda_forge minio-server "$tools"

if ! command -v initdb >/dev/null; then
  # PostgreSQL will not run as root, and the user that tests run it as cannot enter root's home.
  postgres=$tools/postgresql
  if [ "$(id -u)" = 0 ]; then postgres=/opt/cvm-beam/postgresql; fi
  [ -x "$postgres/bin/initdb" ] || (umask 022 && install_from_conda_forge postgresql "$postgres")
  mkdir -p "$tools/bin"
  ln -sf "$postgres/bin/initdb" "$tools/bin/initdb"
fi

version=3.3.3
registry=$tools/apicurio-$version
if ! grep -qsF "$registry" "$tools/bin/apicurio-registry"; then
  need mvn "the schema registry"
  (cd "$download" && mvn -q -B org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy \
    "-Dartifact=io.apicurio:apicurio-registry-app:$version:tar.gz:all" -DoutputDirectory=. >&2)
  mkdir -p "$registry" "$tools/bin"
  tar -xzf "$download"/apicurio-registry-app-*.tar.gz -C "$registry"
  # Its arguments are the JVM's, such as -Dquarkus.http.port=8081.
  printf '#!/usr/bin/env bash\nexec java "$@" -jar %q\n' \
    "$registry/quarkus-run.jar" >"$download/launcher"
  install "$download/launcher" "$tools/bin/apicurio-registry"
fi

if ! command -v promtool >/dev/null; then
  # Unpacked and not installed, since the package would also start a server.
  cd "$download"
  { apt-get download -qq prometheus || { apt-get update -qq && apt-get download -qq prometheus; }; } >&2
  dpkg-deb --extract prometheus_*.deb .
  install -D usr/bin/promtool "$tools/bin/promtool"
fi
