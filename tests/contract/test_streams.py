"""A consumer group and a state directory that 0.3.0 left resume with 0.3.0's rows."""

import json
import shutil
import zlib

import pytest
from confluent_kafka import TopicPartition

from tests.contract.scenarios import GOLDEN_DIRECTORY, load_golden, select_columns
from tests.contract.streams import CLOSING_EVENTS, STREAM_EVENTS, STREAMS, StreamJob
from tests.kafka.broker import broker, own_broker  # noqa: F401

pytestmark = pytest.mark.kafka

# These keep id rule 1, so they refuse 1039.0 beside 1039, which 0.3.0 counted twice.
PERMANENT_RULE_1_STREAMS = ("resume-sliding", "state-sessions")


def restore_job(job, name, released, topic_id):
    """A broker assigns each topic a random id, so the stored id is replaced by `topic_id`."""
    offsets = [
        TopicPartition(job.topic, partition, offset, metadata.replace(released["id"], topic_id))
        for partition, offset, metadata in released["commits"]
    ]
    with job.broker.consumer(job.group) as consumer:
        consumer.commit(offsets=offsets, asynchronous=False)
    if job.state_directory:
        shutil.copytree(GOLDEN_DIRECTORY / "streams" / name, job.state_directory)
        for path in job.state_directory.glob("*.checkpoint"):
            header, body = path.read_bytes().splitlines(keepends=True)
            body = body.replace(released["id"].encode(), topic_id.encode())
            fields = json.loads(header) | {"crc32": zlib.crc32(body)}
            path.write_bytes(json.dumps(fields, separators=(",", ":")).encode() + b"\n" + body)
    # Only the stored state now has the records before the committed offsets.
    for partition, offset, metadata in released["commits"]:
        resume_offset = json.loads(metadata.rstrip("\0"))["resume"]
        job.broker.delete_records(job.topic, partition, min(offset, resume_offset))


@pytest.mark.parametrize("repeated_events", [[], STREAM_EVENTS], ids=["resumed", "recounted"])
@pytest.mark.parametrize("name", STREAMS)
def test_a_resumed_job_writes_the_released_rows(name, repeated_events, broker, tmp_path):  # noqa: F811
    released = load_golden(f"streams/{name}.json")
    job = StreamJob(broker, name, tmp_path)
    if name in PERMANENT_RULE_1_STREAMS:
        repeated_events = [event for event in repeated_events if event["user"] != "1039.0"]
    with job.create_topic() as topic_id:
        job.produce_events(STREAM_EVENTS)
        restore_job(job, name, released, topic_id)
        job.produce_events(repeated_events)
        job.produce_events(CLOSING_EVENTS)
        rows = job.run_to_end("resumed.jsonl")
    assert select_columns(rows, released["rows"]) == released["rows"]
