"""Runs the examples of the Kafka pages, the README's commands, and the demo."""

import csv
import gzip
import io
import os
import re
import shlex
import sqlite3
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from cvm_beam.cli.main import main
from demo.flights import find_flights_archive
from tests.kafka.broker import PASSWORD, SCRIPT, find_free_ports
from tests.kafka.running import ORIGIN, event

DOCS = SCRIPT.parents[2] / "docs"


def find_code_blocks(language):
    pages = (DOCS / "kafka.md").read_text() + (DOCS / "kafka-operations.md").read_text()
    return re.findall(rf"```{language}\n(.*?)```", pages, re.DOTALL)


def test_the_resume_state_shown_is_the_golden_one():
    golden = (Path(__file__).parent / "golden" / "resume-v4.jsonl").read_text()
    assert golden.splitlines()[-1] in (DOCS / "formats.md").read_text()


@pytest.mark.kafka
def test_the_examples(own_broker, tmp_path, monkeypatch, capfd):
    broker = own_broker
    for name in ("events", "counts"):
        broker.create_topic(name=name)
    events = [event(user, 1, page="home", country="fr") for user in "aba"]
    broker.produce("events", events, seconds=ORIGIN)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KAFKA_PASSWORD", PASSWORD)
    Path("ca.pem").write_text(broker.certificate.read_text())

    def substitute_addresses(text):
        text = text.replace("localhost:9094", broker.listeners["SASL_SSL"])
        text = text.replace("-port 9464", f"-port {find_free_ports(1)[0]}")
        return text.replace("localhost:9092", broker.address)

    exec(substitute_addresses("\n".join(find_code_blocks("python"))), {"__name__": "example"})
    assert [message.value() for message in broker.consume("counts")] == [b"2"] * 5
    for command in (
        substitute_addresses("".join(find_code_blocks("sh"))).replace("\\\n", "").splitlines()
    ):
        goes_on = " stream " in command and "--until" not in command
        assert main(shlex.split(command)[1:] + ["--until-end"] * goes_on) == 0
    assert capfd.readouterr().out.count(",2,2,2,true") == 4
    assert len(broker.consume("counts")) == 6
    assert '"estimate":2' in Path("hours.jsonl").read_text().replace(" ", "")


@pytest.mark.kafka
def test_the_readmes_commands(broker, tmp_path, monkeypatch, capfd):
    topic = broker.create_topic()
    broker.produce(topic, [event(user, 1, page="home") for user in "abca"], seconds=ORIGIN)
    monkeypatch.chdir(tmp_path)
    Path("events").mkdir()
    lines = "user,page,ts\na,home,2026-03-02T09:30Z\nb,home,2026-03-31T22:30Z\n"
    Path("events/a.csv.gz").write_bytes(gzip.compress(lines.encode()))
    readme = (SCRIPT.parents[2] / "README.md").read_text()
    readme = readme.replace("localhost:9092 --topic events", f"{broker.address} --topic {topic}")
    count, rollup, stream = map(shlex.split, re.findall(r"^cvm-beam (\w+ .*--.*)", readme, re.M))
    assert main(count) == main(rollup) == main([*stream, "--until-end"]) == 0
    printed = capfd.readouterr().out
    # The second visit is in April in Paris.
    assert (printed.count(",1,1,1,true"), printed.count(",home,3,3,3,true")) == (2, 1)


@pytest.mark.kafka
@pytest.mark.usefixtures("own_broker")  # To skip without Java.
def test_the_demo(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"DAYS": "1", "DATABASE": str(tmp_path / "flights.db"), "PATH": path}
    shown = subprocess.check_output([SCRIPT.with_name("demo.sh")], env=environment, text=True)
    with zipfile.ZipFile(find_flights_archive()) as archive, archive.open("flights.csv") as file:
        flights = csv.DictReader(io.TextIOWrapper(file))
        first_day = [f for f in flights if (f["month"], f["day"], f["origin"]) == ("1", "1", "LGA")]
    aircraft = {flight["tailnum"] for flight in first_day} - {"NA"}
    assert re.findall(r"LGA +(\d+)", shown) == [str(len(aircraft))]
    assert f"LGA|{len(aircraft)}|2013-01-01" in shown
    query = "SELECT estimate FROM aircraft WHERE origin = 'LGA'"
    assert sqlite3.connect(tmp_path / "flights.db").execute(query).fetchall() == [(len(aircraft),)]
