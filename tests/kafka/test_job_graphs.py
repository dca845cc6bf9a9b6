"""No secret is in what a cluster stores of a job, not even inside a compressed pickle."""

import base64
import bz2
import contextlib
import os
import re
import subprocess
import sys
import zlib

import pytest

from tests.conftest import ROOT

SECRETS = {name: f"invented-{name.lower()}" for name in ("SASL", "OAUTH", "REGISTRY", "KEY")}
PROGRAM = """
import json, pathlib, sys
import apache_beam as beam
from cvm_beam import Query
from cvm_beam.kafka import CountTopic, SchemaRegistry, WriteToKafka

config = {"sasl.password": "env:SASL", "sasl.oauthbearer.client.secret": "env:OAUTH"}
options = {"config": config | {"ssl_password": "file:key.txt"}, "connect_at_launch": False}
registry = SchemaRegistry("http://127.0.0.1:1", token="env:REGISTRY")
query = Query("user", time="ts", window="1m")
pipeline = beam.Pipeline(argv=sys.argv[1:])
count = CountTopic("127.0.0.1:1", "events", query, group="g", schema_registry=registry, **options)
pipeline | count | WriteToKafka("127.0.0.1:1", "counts", **options)
if "--runner=DataflowRunner" in sys.argv:
    pipeline.run()
else:  # These two are what the launcher submits to Flink.
    pathlib.Path("job/pipeline.pb").write_bytes(pipeline.to_runner_api().SerializeToString())
    pathlib.Path("job/options").write_text(json.dumps(pipeline.options.get_all_options()))
"""
RUNNER_FLAGS = {
    "FlinkRunner": "",
    "DataflowRunner": "--project=example --region=us-central1 --temp_location=gs://example/tmp "
    "--template_location=gs://example/job_object --sdk_location=container --streaming",
}


def decompress_pickles(data):
    """Beam stores each pickle compressed, and then in base64."""
    for text in re.findall(rb"(?:QlpoO|eJ|eN)[A-Za-z0-9+/]{20,}", data):
        compressed = base64.b64decode(text + b"A" * (-len(text) % 4))
        for decompressor in bz2.BZ2Decompressor(), zlib.decompressobj():
            with contextlib.suppress(OSError, zlib.error):
                yield (pickled := decompressor.decompress(compressed))
                yield from decompress_pickles(pickled)


@pytest.mark.servers
@pytest.mark.parametrize("runner", RUNNER_FLAGS)
def test_a_job_graph_has_the_references_and_not_their_values(runner, tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "key.txt").write_text(SECRETS["KEY"])
    (job_directory := tmp_path / "job").mkdir()
    # This launcher ends the process at any use of a socket.
    command = [sys.executable, ROOT / "tests/runners/dataflow_offline.py", job_directory]
    command += ["program.py", f"--runner={runner}", *RUNNER_FLAGS[runner].split()]
    subprocess.run(command, cwd=tmp_path, env=os.environ | SECRETS, check=True)

    stored = b"\0".join(path.read_bytes() for path in job_directory.iterdir())
    pickles = b"\0".join(decompress_pickles(stored))
    for reference in b"env:SASL", b"env:OAUTH", b"env:REGISTRY", b"file:key.txt":
        assert reference in pickles
    assert [name for name, value in SECRETS.items() if value.encode() in stored + pickles] == []
