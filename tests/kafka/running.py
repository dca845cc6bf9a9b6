"""Ways to run our readers in tests, and to see what they give while they run."""

import contextlib
import datetime
import json
import signal
import subprocess
import sys
import uuid
from collections import defaultdict

import apache_beam as beam
from apache_beam.metrics import MetricsFilter
from apache_beam.options.pipeline_options import PipelineOptions

from cvm_beam import CountDistinct
from cvm_beam.cli.main import main
from cvm_beam.kafka.options import Clock
from tests.kafka.broker import wait_for

DIRECT = "BundleBasedDirectRunner"
FN_API = "apache_beam.runners.portability.fn_api_runner.FnApiRunner"
MINUTES = beam.window.FixedWindows(60)
# Events in the tests happen so many seconds after this, which is 2015-09-12T00:00:00Z.
ORIGIN = 1_442_016_000

_collected = defaultdict(list)


def _append(element, name):
    _collected[name].append(element)


def collect(elements):
    """A list that fills as the pipeline runs."""
    name = uuid.uuid4().hex
    elements | name >> beam.Map(_append, name)
    return _collected[name]


def create_pipeline(runner, *flags):
    return beam.Pipeline(runner, PipelineOptions(list(flags)))


def read_all(read, runner=DIRECT):
    with create_pipeline(runner) as pipeline:
        found = collect(pipeline | read)
    return found


def get_counter(result, name):
    counters = result.metrics().query(MetricsFilter().with_name(name))["counters"]
    return sum(each.result for each in counters)


def event(user, seconds, **more):
    return {"user": str(user), "ts": ORIGIN + seconds, **more}


def create_burst(user, seconds, **more):
    """Enough messages to bring a partition's event time to `seconds`."""
    return [event(user, seconds, **more)] * 16


class HurriedClock(Clock):
    """Its durations pass so many times faster, for the timers that a test cannot wait for."""

    def __init__(self, speed):
        self._speed, self.skipped = speed, 0

    def monotonic(self):
        return super().monotonic() * self._speed + self.skipped


def create_resume_state(resume, read, emitted, closing):
    """Version 1 of the state of a job with MINUTES. Times are seconds after ORIGIN, or None."""
    emitted, closing = (x if x is None else (ORIGIN + x) * 10**6 for x in (emitted, closing))
    windows = "1705320000000000/1705320060000000/1705320060000000/1721044800000000"
    fields = {"resume": resume, "read": read, "emitted": emitted, "closing": closing}
    return json.dumps({"cvm-beam": 1, **fields, "windows": windows, "time": "ts"})


def format_epoch_seconds(seconds):
    at = datetime.datetime.fromtimestamp(ORIGIN + seconds, datetime.UTC)
    return at.isoformat().replace("+00:00", "Z")


def collect_window_counts(pipeline, read, window=MINUTES):
    """A list that fills with (the window's start in seconds, its count of users)."""
    counts = (
        pipeline
        | read
        | CountDistinct.ByColumns("user", time=read.time_column, window=window)
        | read.whole_windows()
    )
    return collect(
        counts
        | beam.MapTuple(
            lambda _, count, w=beam.DoFn.WindowParam: (int(w.start) - ORIGIN, count.estimate)
        )
    )


@contextlib.contextmanager
def running(pipeline):
    result = pipeline.run()
    try:
        yield result
    finally:
        result.cancel()


def build_stream_arguments(broker, topic, *flags, value="user"):
    return ["stream", "--kafka", broker.address, "--topic", topic, "--value", value, *flags]


def count_file(capfd, path, *flags, value="user"):
    """Returns the rows of `count`, without the column that a stream does not write."""
    assert main(["count", str(path), "--value", value, "--format", "jsonl", *flags]) == 0
    rows = map(json.loads, capfd.readouterr().out.splitlines())
    return [{name: cell for name, cell in row.items() if name != "run_coverage"} for row in rows]


def stream_to_end(capfd, broker, topic, *flags, value="user"):
    """The rows, and standard error."""
    status = main(
        build_stream_arguments(
            broker, topic, "--until-end", "--format", "jsonl", *flags, value=value
        )
    )
    out, err = capfd.readouterr()
    assert status == 0, err
    return [json.loads(line) for line in out.splitlines()], err


def get_starts_and_counts(rows):
    start = datetime.datetime.fromisoformat
    return [(start(row["window_start"]).timestamp() - ORIGIN, row["estimate"]) for row in rows]


class StreamProcess:
    """`cvm-beam stream` as users run it, appending JSON Lines to a file."""

    def __init__(self, directory, arguments, writes_file=True):
        self.output, self.log = directory / "rows.jsonl", directory / "log.txt"
        self.output.touch()
        command = [sys.executable, "-m", "cvm_beam", *arguments]
        command += ["--output", str(self.output)] * writes_file
        with self.log.open("a") as log:
            self.process = subprocess.Popen(command, stderr=log)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def rows(self):
        return [json.loads(line) for line in self.output.read_text().split("\n")[:-1]]

    def wait_for(self, condition):
        def is_satisfied():
            assert self.process.poll() is None, self.log.read_text()
            return condition(self.rows())

        wait_for(is_satisfied)
        return self.rows()

    def interrupt(self, how=signal.SIGINT):
        self.process.send_signal(how)
        return self.process.wait(30)
