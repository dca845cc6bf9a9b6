#!/usr/bin/env bash
# A single-node Apache Kafka (KRaft) on loopback, for tests and demos.
#
#   broker.sh start   start it, and wait until it serves; data from an earlier start is kept
#   broker.sh stop    stop it
#   broker.sh clean   stop it and delete its data
#   broker.sh jars    only download the jars, and print their directory
#
# KAFKA_PORT (9092) and KAFKA_CONTROLLER_PORT (the next one) choose the ports, and KAFKA_DIR the
# directory for data and logs. Lines of $KAFKA_DIR/extra.properties override the settings below.
set -euo pipefail

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/cvm-beam
jars=$cache/kafka-$(cksum <"$here/pom.xml" | cut -d' ' -f1)
port=${KAFKA_PORT:-9092}
controller_port=${KAFKA_CONTROLLER_PORT:-$((port + 1))}
dir=${KAFKA_DIR:-$cache/broker-$port}
jvm=(java -Xms64m "-Xmx${KAFKA_HEAP:-384m}" -XX:+UseSerialGC -XX:TieredStopAtLevel=1
     -Djava.net.preferIPv4Stack=true -cp "$jars/*")

fail() { echo "broker.sh: $*" >&2; exit 1; }

need() {
  command -v "$1" >/dev/null ||
    fail "$1 is missing. Install Java 25 and Maven."
}

download() {
  [ -d "$jars" ] && return
  need mvn
  echo "Downloading Kafka from Maven Central to $jars" >&2
  mkdir -p "$cache"
  local partial
  partial=$(mktemp -d "$cache/partial.XXXXXX")
  mvn -q -B -f "$here/pom.xml" -DincludeScope=runtime "-DoutputDirectory=$partial" \
    org.apache.maven.plugins:maven-dependency-plugin:3.11.0:copy-dependencies >&2 ||
    { rm -rf "$partial"; fail "Maven could not download Kafka."; }
  if [ -d "$jars" ]; then rm -rf "$partial"; else mv "$partial" "$jars"; fi
}

# A stale pid file may name some other process by now, so check the command line too.
running() {
  [ -f "$dir/pid" ] && [[ $(ps -ww -o args= -p "$(cat "$dir/pid")") == *"$dir/server.properties"* ]]
}

configure() {
  cat <<PROPERTIES
process.roles=broker,controller
node.id=1
controller.quorum.voters=1@127.0.0.1:$controller_port
controller.listener.names=CONTROLLER
inter.broker.listener.name=PLAINTEXT
listeners=PLAINTEXT://127.0.0.1:$port,CONTROLLER://127.0.0.1:$controller_port
advertised.listeners=PLAINTEXT://127.0.0.1:$port
listener.security.protocol.map=CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SSL:SSL,SASL_PLAINTEXT:SASL_PLAINTEXT,SASL_SSL:SASL_SSL
log.dirs=$dir/data
auto.create.topics.enable=false
# Replayed events carry old timestamps, which retention by age would delete at once.
log.retention.ms=-1
log.cleaner.dedupe.buffer.size=8388608
offsets.topic.replication.factor=1
offsets.topic.num.partitions=1
transaction.state.log.replication.factor=1
transaction.state.log.min.isr=1
transaction.state.log.num.partitions=1
group.initial.rebalance.delay.ms=0
PROPERTIES
  if [ -f "$dir/extra.properties" ]; then cat "$dir/extra.properties"; fi
}

start() {
  if running; then echo "Kafka is already running on 127.0.0.1:$port" >&2; return; fi
  need java
  download
  mkdir -p "$dir"
  configure >"$dir/server.properties"
  if [ ! -f "$dir/data/meta.properties" ]; then
    "${jvm[@]}" kafka.tools.StorageTool format --cluster-id Y3ZtLWJlYW0tbG9jYWwtMQ \
      --config "$dir/server.properties" >"$dir/format.log" 2>&1 ||
      fail "could not format $dir/data; see $dir/format.log"
  fi
  : >"$dir/broker.log"
  # Job control gives it its own process group, out of reach of a Ctrl-C meant for a client.
  set -m
  "${jvm[@]}" kafka.Kafka "$dir/server.properties" >>"$dir/broker.log" 2>&1 </dev/null &
  set +m
  echo $! >"$dir/pid"
  for _ in $(seq 900); do
    if grep -q "Kafka Server started" "$dir/broker.log"; then
      echo "Kafka is running on 127.0.0.1:$port" >&2
      return
    fi
    kill -0 $! 2>/dev/null || break
    sleep 0.2
  done
  stop
  grep -m3 -E "ERROR|Exception" "$dir/broker.log" >&2 || true
  fail "Kafka did not start; see $dir/broker.log"
}

stop() {
  if running; then
    kill "$(cat "$dir/pid")"
    for _ in $(seq 300); do running || break; sleep 0.1; done
    if running; then kill -9 "$(cat "$dir/pid")"; fi
  fi
  rm -f "$dir/pid"
}

case ${1:-} in
  start) start ;;
  stop) stop ;;
  clean) stop; rm -rf "$dir/data" ;;
  jars) download; echo "$jars" ;;
  *) fail "usage: broker.sh start|stop|clean|jars" ;;
esac
