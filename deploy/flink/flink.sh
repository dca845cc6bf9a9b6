#!/usr/bin/env bash
# Apache Flink on loopback: a job manager, task managers and Beam's job server.
#
#   flink.sh run PIPELINE.py ARG...      start, submit, stop
#   flink.sh start                       start whichever of them is not running
#   flink.sh submit PIPELINE.py ARG...   run a pipeline on it, with this process as the worker
#   flink.sh jobs                        list the jobs, each with the cause of its last failure
#   flink.sh savepoint [JOB]             take a savepoint, and print its path
#   flink.sh suspend [JOB]               stop a job with a savepoint, and print its path
#   flink.sh resume SAVEPOINT PIPELINE.py ARG...    submit, starting from the savepoint
#   flink.sh drain [JOB]                 end a job, once it has written its complete windows
#   flink.sh cancel [JOB]                end a job at once
#   flink.sh options                     print the Beam options that `submit` adds
#   flink.sh stop                        stop them all
#   flink.sh jars                        only download the jars, and print their directory
#   flink.sh job-server-jar              print the path of a jar for --flink_job_server_jar
#
# JOB is a job's id. It may be left out while only one job runs.
#
# FLINK_REST_PORT (8081), FLINK_RPC_PORT (6123) and FLINK_JOB_PORT (8099) choose the ports,
# FLINK_DIR the directory for logs, checkpoints and savepoints, and PYTHON the interpreter.
# FLINK_VERSION is 2.1 (the default) or 1.20.
# FLINK_TASK_MANAGERS (1) says how many to start, each with four slots. FLINK_JAVA_OPTIONS replaces
# their JVM options, which by default favour a quick start over speed.
set -euo pipefail

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/cvm-beam
version=${FLINK_VERSION:-2.1}
jars=$cache/flink-$version-$(cat "$here/local/pom.xml" "$here"/local/*.java | cksum | cut -d' ' -f1)
rest_port=${FLINK_REST_PORT:-8081}
rpc_port=${FLINK_RPC_PORT:-6123}
job_port=${FLINK_JOB_PORT:-8099}
dir=${FLINK_DIR:-$cache/cluster-$rest_port}
if [ -z "${PYTHON:-}" ] && [ -x "$here/../../.venv/bin/python" ]; then
  PYTHON=$here/../../.venv/bin/python
fi
options=(--runner=PortableRunner "--job_endpoint=127.0.0.1:$job_port"
         "--flink_master=127.0.0.1:$rest_port" --environment_type=LOOPBACK --parallelism=2)
# The packages of java.base that Flink, Beam and OnLoopback access by reflection.
open_packages=(java.{lang,net,io,nio,util,util.concurrent,util.concurrent.atomic,time,text}
               sun.nio.ch)
small_jvm=(-Xmx1g -XX:+UseSerialGC -XX:TieredStopAtLevel=1)
read -ra task_manager_jvm <<<"${FLINK_JAVA_OPTIONS:-${small_jvm[*]}}"
task_managers=(taskmanager)
for ((n = 2; n <= ${FLINK_TASK_MANAGERS:-1}; n++)); do task_managers+=("taskmanager-$n"); done

fail() { echo "flink.sh: $*" >&2; exit 1; }

require() {
  command -v "$1" >/dev/null ||
    fail "$1 is missing. Install a Java 25 JDK and Maven."
}

# Beam's FlinkRunner starts its job server with `java -jar`, so the manifest has the class path.
# A manifest line is limited to 72 bytes, and a line that starts with a space continues the last.
build_job_server_jar() (
  cd "$1"
  mkdir job-server
  {
    printf 'Main-Class: JobServer\nAdd-Opens: \n'
    printf '  java.base/%s\n' "${open_packages[@]}"
    printf 'Class-Path: \n'
    printf '  ../%s\n' ./*.jar
  } >job-server/manifest.txt
  jar --create --file job-server/job-server.jar --manifest job-server/manifest.txt
)

download() (
  mkdir -p "$cache"
  # A second caller waits for the first one's download instead of repeating it.
  if command -v flock >/dev/null; then exec 9>"$jars.lock"; flock 9; fi
  [ -d "$jars" ] && exit
  require mvn
  require javac
  echo "Downloading Flink $version and Beam's Flink runner from Maven Central to $jars" >&2
  partial=$(mktemp -d "$cache/partial.XXXXXX")
  trap 'rm -rf "$partial"' EXIT
  mvn -q -B -f "$here/local/pom.xml" "-Dflink.version=$version" \
    -DincludeScope=runtime "-DoutputDirectory=$partial" \
    org.apache.maven.plugins:maven-dependency-plugin:3.11.0:copy-dependencies >&2 ||
    fail "Maven could not download Flink $version."
  javac -d "$partial/classes" "$here"/local/*.java
  jar -cf "$partial/launchers.jar" -C "$partial/classes" .
  build_job_server_jar "$partial"
  mv "$partial" "$jars"
)

# A stale pid file may name some other process by now, so check the command line too.
is_running() {
  [ -f "$dir/$1.pid" ] && [[ $(ps -ww -o args= -p "$(cat "$dir/$1.pid")") == *"$dir/conf"* ]]
}

configure() {
  cat "$here/local/config.yaml"
  cat <<YAML
rest.port: $rest_port
jobmanager.rpc.port: $rpc_port
io.tmp.dirs: "$dir/tmp"
execution.checkpointing.dir: "file://$dir/checkpoints"
execution.checkpointing.savepoint-dir: "file://$dir/savepoints"
YAML
}

launch() {
  local name=$1 package opens=()
  shift
  is_running "$name" && return
  for package in "${open_packages[@]}"; do
    opens+=("--add-opens=java.base/$package=ALL-UNNAMED")
  done
  # Job control gives it its own process group, out of reach of a Ctrl-C meant for a pipeline.
  set -m
  # NO_GCE_CHECK: Beam brings Google's client, which would look for a cloud metadata server.
  # Pekko's startup timeout of 10 s is too short on a busy machine, and Flink's own option,
  # pekko.startup-timeout, does not change it.
  NO_GCE_CHECK=true FLINK_CONF_DIR=$dir/conf \
    java "${opens[@]}" -Djava.net.preferIPv4Stack=true \
    -Dpekko.remote.classic.startup-timeout=120s \
    "-Djava.io.tmpdir=$dir/tmp" -Dorg.slf4j.simpleLogger.showDateTime=true \
    -Dorg.slf4j.simpleLogger.dateTimeFormat=HH:mm:ss.SSS \
    "$@" >"$dir/$name.log" 2>&1 </dev/null &
  set +m
  echo $! >"$dir/$name.pid"
}

is_ready() {
  local name
  for name in "${task_managers[@]}"; do
    grep -q "Successful registration at resource manager" "$dir/$name.log" || return
  done
  grep -q "JobService started" "$dir/jobserver.log"
}

start() {
  require java
  download
  mkdir -p "$dir/conf" "$dir/tmp"
  configure >"$dir/conf/config.yaml"
  launch jobmanager "${small_jvm[@]}" -cp "$jars/*" OnLoopback \
    org.apache.flink.runtime.entrypoint.StandaloneSessionClusterEntrypoint --configDir "$dir/conf"
  for name in "${task_managers[@]}"; do
    launch "$name" "${task_manager_jvm[@]}" -cp "$jars/*" OnLoopback \
      org.apache.flink.runtime.taskexecutor.TaskManagerRunner --configDir "$dir/conf" \
      -D "taskmanager.resource-id=$name-$RANDOM"
  done
  launch jobserver "${small_jvm[@]}" -cp "$jars/launchers.jar" "-Djars=$jars" \
    -Djava.system.class.loader=QuietClassPath \
    OnLoopback org.apache.beam.runners.flink.FlinkJobServerDriver \
    --flink-conf-dir "$dir/conf" --flink-master "127.0.0.1:$rest_port" --job-host 127.0.0.1 \
    --job-port "$job_port" --artifact-port 0 --expansion-port -1 --artifacts-dir "$dir/tmp"
  for _ in $(seq 600); do
    for name in jobmanager "${task_managers[@]}" jobserver; do
      if ! is_running "$name"; then
        stop
        grep -E "^(Caused by|Exception)" "$dir/$name.log" | tail -n 2 >&2 || true
        fail "the $name did not start; see $dir/$name.log"
      fi
    done
    if is_ready; then
      echo "Flink is running: REST on 127.0.0.1:$rest_port, Beam jobs on 127.0.0.1:$job_port" >&2
      return
    fi
    sleep 0.5
  done
  stop
  fail "Flink did not start in time; see the logs in $dir"
}

stop() {
  local file name
  for file in "$dir"/jobserver.pid "$dir"/taskmanager*.pid "$dir"/jobmanager.pid; do
    name=$(basename "$file" .pid)
    if is_running "$name"; then
      kill "$(cat "$dir/$name.pid")"
      for _ in $(seq 100); do is_running "$name" || break; sleep 0.1; done
      if is_running "$name"; then kill -9 "$(cat "$dir/$name.pid")"; fi
    fi
    rm -f "$dir/$name.pid"
  done
  rm -rf "$dir/tmp"
}

submit() {
  is_running jobserver || fail "Flink is not running. Start it with: $0 start"
  # The caller's options come last, and so win.
  "${PYTHON:-python3}" "$here/local/on_loopback.py" "$1" "${options[@]}" "${@:2}"
}

control() {
  is_running jobmanager || fail "Flink is not running. Start it with: $0 start"
  "${PYTHON:-python3}" "$here/local/control.py" "http://127.0.0.1:$rest_port" "$@"
}

usage() { fail "usage:"$'\n'"$(sed -n 's/^#   /  /p' "${BASH_SOURCE[0]}")"; }

case ${1:-} in
  run | submit)
    [ $# -ge 2 ] || usage
    [ -f "$2" ] || fail "there is no pipeline $2"
    if [ "$1" = run ] && ! is_running jobserver; then trap stop EXIT; start; fi
    submit "${@:2}"
    ;;
  resume)
    [ $# -ge 3 ] || usage
    savepoint=${2#file:}
    [ -f "$savepoint/_metadata" ] || fail "there is no savepoint in $2"
    [ -f "$3" ] || fail "there is no pipeline $3"
    submit "${@:3}" "--savepoint_path=$(cd "$savepoint" && pwd)"
    ;;
  jobs | savepoint | suspend | drain | cancel)
    [ $# -le 2 ] || usage
    control "$@"
    ;;
  start) start ;;
  stop) stop ;;
  options) echo "${options[*]}" ;;
  jars) download; echo "$jars" ;;
  job-server-jar) download; echo "$jars/job-server/job-server.jar" ;;
  *) usage ;;
esac
