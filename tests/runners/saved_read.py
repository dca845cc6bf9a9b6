"""Records what a release saves of a Kafka read.

Run it from another directory, with that release first on the path:
PYTHONPATH=RELEASE python saved_read.py > golden/read-vN.json
"""

import base64
import json

import apache_beam as beam

from cvm_beam import Query
from cvm_beam.kafka import CountTopic
from cvm_beam.kafka.messages import Partition
from cvm_beam.kafka.plan import Plan, Range
from cvm_beam.kafka.portable import restoring
from cvm_beam.kafka.portable.restoring import prepare_job
from cvm_beam.kafka.portable.restrictions import Progress
from cvm_beam.kafka.reading.continuity import LogMark


def record_samples():
    """Needs the private names of the release that is recorded."""
    query = Query("user", "page", time="ts", window="1m")
    options = CountTopic("127.0.0.1:1", "events", query)._options
    job = prepare_job(beam.Pipeline(argv=["--runner=FlinkRunner"]), options, query)
    partition, mark = Partition("events", 2), LogMark("topic-id", 3, 5)
    state = Progress(10, 20, (30, 40, (40, 41)), 6, mark=tuple(mark))
    ranges = (Range(partition, 5, 2**63 - 1, 7),)
    samples = {
        "plan": Plan(ranges, 1, 2, 3, 4, True, 3, 0, ((partition, mark),), True),
        "progress": restoring.start_poll(state, {"events"}, options, job),
    }
    encode = beam.coders.FastPrimitivesCoder().encode
    return {name: base64.b64encode(encode(each)).decode() for name, each in samples.items()}


if __name__ == "__main__":
    print(json.dumps(record_samples(), indent=1))
