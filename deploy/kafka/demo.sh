#!/usr/bin/env bash
# Starts a broker, replays flights into it, and counts each day's aircraft as the day ends.
# DAYS (14) is the number of days to replay. The broker and its data are gone when it ends,
# and the counts stay in the SQLite file DATABASE (build/flights.db).
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

days=${DAYS:-14}
database=${DATABASE:-build/flights.db}
mkdir -p "$(dirname "$database")"
read -r KAFKA_PORT KAFKA_CONTROLLER_PORT < <(python -c '
import socket
print(*(s.getsockname()[1] for s in [socket.create_server(("127.0.0.1", 0)) for _ in "12"]))')
KAFKA_DIR=$(mktemp -d)
export KAFKA_PORT KAFKA_CONTROLLER_PORT KAFKA_DIR
address=127.0.0.1:$KAFKA_PORT

finish() {
  for job in $(jobs -p); do kill "$job" 2>/dev/null || true; done
  wait
  deploy/kafka/broker.sh stop
  rm -rf "$KAFKA_DIR"
}
trap finish EXIT

deploy/kafka/broker.sh start
python -m deploy.kafka.replay_flights "$address" 0

command=(cvm-beam stream --kafka "$address" --topic flights --value tailnum --null NA --by origin
  --time time_hour --window day --timezone America/New_York
  --output-db "sqlite:///$database" --output-table aircraft)
printf '\nAircraft per airport and day. Each day appears when the next one begins.\n$ %s\n\n' \
  "${command[*]}"
"${command[@]}" --format table > >(tee "$KAFKA_DIR/rows") &
stream=$!
python -m deploy.kafka.replay_flights "$address" "$days"

# A row reaches the table before it reaches the terminal.
until [ "$(grep -c LGA "$KAFKA_DIR/rows")" -ge "$days" ]; do
  kill -0 "$stream" 2>/dev/null || exit 1
  sleep 0.2
done
kill "$stream"
wait "$stream" || true

busiest='SELECT origin, max(estimate), date(window_start) FROM aircraft GROUP BY origin'
printf '\nThe counts are in SQLite. Here is the busiest day of each airport.\n$ sqlite3 %s "%s"\n' \
  "$database" "$busiest"
# Python has SQLite, so the demo does not need the sqlite3 program.
python -c '
import sqlite3, sys
for row in sqlite3.connect(sys.argv[1]).execute(sys.argv[2]):
    print(*row, sep="|")' "$database" "$busiest"
