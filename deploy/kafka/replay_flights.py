"""Replays New York's flights of 2013 into the topic `flights`, a day each second.

`replay_flights.py HOST:PORT 0` only creates the topic.
"""

import csv
import io
import json
import sys
import time
import zipfile
from collections import defaultdict

from kafka import KafkaAdminClient, KafkaProducer

from demo.flights import find_flights_archive


def main(address: str, days: int) -> None:
    with KafkaAdminClient(bootstrap_servers=address) as admin:
        if "flights" not in admin.list_topics():
            admin.create_topics({"flights": {"num_partitions": 3}}, wait_for_metadata=True)
    if not days:
        return
    by_hour = defaultdict(list)
    with zipfile.ZipFile(find_flights_archive()) as archive, archive.open("flights.csv") as file:
        for flight in csv.DictReader(io.TextIOWrapper(file)):
            event = {name: flight[name] for name in ("time_hour", "origin", "tailnum")}
            by_hour[flight["time_hour"]].append(event)
    producer = KafkaProducer(bootstrap_servers=address, linger_ms=10)
    # Flights leave in 19 hours of a day. The first hour of the next day closes the last window.
    for hour in sorted(by_hour)[: 19 * days + 2]:
        for event in by_hour[hour]:
            airport = ("EWR", "JFK", "LGA").index(event["origin"])
            producer.send("flights", json.dumps(event).encode(), partition=airport)
        time.sleep(1 / 19)
    producer.close()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
