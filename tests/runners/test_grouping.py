"""What the conformance suite cannot reach of runners/grouping.py: streams, and refusals."""

import json

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.prism_runner import PrismRunner
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import FixedWindows, Sessions

from cvm_beam import CountDistinct
from tests.contract.runner_state import build_pipeline, run_pipeline
from tests.kafka.broker import find_free_ports
from tests.runners.processes import run_python, start_process

BY_SESSION = {"value": "user", "time": "time", "window": Sessions(10)}
ROWS = [{"time": 100, "user": "a"}, {"time": 105, "user": "b"}, {"time": 115, "user": "c"}]


def count_sessions_of_a_stream(*options):
    return (
        beam.Pipeline(options=PipelineOptions(options))
        | TestStream()
        | CountDistinct.ByColumns(**BY_SESSION)
    )


def test_sessions_of_a_stream_are_refused_on_prism():
    with pytest.raises(ValueError, match="Prism splits the sessions"):
        count_sessions_of_a_stream("--runner=PrismRunner")


@pytest.mark.runners
def test_prism_and_flink_are_detected_behind_a_job_endpoint(prism_binary, flink):
    (port,) = find_free_ports(1)
    prism = start_process(prism_binary, f"--job_port={port}", "--serve_http=false")
    with prism, pytest.raises(ValueError, match="Prism splits the sessions"):
        count_sessions_of_a_stream("--runner=PortableRunner", f"--job_endpoint=127.0.0.1:{port}")
    assert count_sessions_of_a_stream(*flink.options).windowing.windowfn == Sessions(10)


@pytest.mark.extended
def test_an_unreachable_job_server_is_named():
    (port,) = find_free_ports(1)
    endpoint = ["--runner=PortableRunner", f"--job_endpoint=127.0.0.1:{port}"]
    with pytest.raises(ValueError, match=f"no job server answers at 127.0.0.1:{port}"):
        count_sessions_of_a_stream(*endpoint, "--job_server_timeout=1")


class UnboundedFn(beam.DoFn):
    @beam.DoFn.unbounded_per_element()
    def process(self, row):
        yield row


def test_the_direct_runner_keeps_the_sessions_of_a_stream_off_prism(monkeypatch, tmp_path):
    tried, output = [], tmp_path / "counts"

    def refuse(*_):
        tried.append(True)
        raise OSError("no Prism here")

    def record(result):
        with output.open("a") as file:
            print(result[1].estimate, file=file)

    monkeypatch.setattr(PrismRunner, "run_pipeline", refuse)
    with beam.Pipeline("SwitchingDirectRunner") as pipeline:
        stream = pipeline | beam.Create(ROWS) | beam.ParDo(UnboundedFn())
        assert not stream.is_bounded
        _ = stream | CountDistinct.ByColumns(**BY_SESSION) | beam.Map(record)
    assert not tried and sorted(output.read_text().split()) == ["1.0", "2.0"]


@pytest.mark.parametrize("runner", ["FlinkRunner", "PortableRunner"])
def test_a_count_makes_flink_finish_bundles_before_checkpoints(runner):
    pipeline = beam.Pipeline(runner)
    _ = pipeline | beam.Create([1]) | CountDistinct.Globally()
    flag = "finish_bundle_before_checkpointing"

    def add_job_server_option(parser):
        parser.add_argument(f"--{flag}", action="store_true")

    assert pipeline.options.get_all_options(add_extra_args_fn=add_job_server_option)[flag] is True
    assert flag not in PipelineOptions([]).get_all_options()


@pytest.mark.runners
def test_sessions_of_times_finer_than_a_millisecond_on_prism(prism, tmp_path):
    (tmp_path / "in.csv").write_text("time,user\n1772841603.0004,a\n1772841605.0007,b\n")
    fields = ["--value", "user", "--time", "time", "--session-gap", "5s"]
    run_python(
        "-m", "cvm_beam", "count", "in.csv", *fields, "--output", "out.jsonl", *prism, cwd=tmp_path
    )
    assert json.loads((tmp_path / "out.jsonl").read_text())["estimate"] == 2


@pytest.mark.parametrize("window_fn", [FixedWindows(10), Sessions(10)], ids=["fixed", "sessions"])
def test_equal_keys_of_different_types_fail_a_stream_on_flink(window_fn):
    def run(keys):
        pairs = [(key, "ann") for key in keys]
        return run_pipeline(
            build_pipeline(pairs, beam.WindowInto(window_fn) | CountDistinct.PerKey())
        )

    assert len(run([1, 2.5, 1])) == 2
    with pytest.raises(Exception, match="the keys 1 and True are equal in Python"):
        run([1, True])
