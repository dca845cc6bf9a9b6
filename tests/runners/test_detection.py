import subprocess
import sys

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.runner import create_runner

from cvm_beam.runners import detection
from cvm_beam.runners.detection import LOCAL_RUNNER, Runner
from cvm_beam.runners.live.runner import FeedRunner


@pytest.mark.parametrize(
    ("name", "runner", "direct", "local", "live"),
    [
        ("DirectRunner", Runner.DIRECT, True, True, True),
        ("BundleBasedDirectRunner", Runner.BUNDLE_BASED, True, True, True),
        (LOCAL_RUNNER, Runner.FN_API, False, True, False),
        ("PrismRunner", Runner.PRISM, False, False, True),
        ("FlinkRunner", Runner.FLINK, False, False, True),
        ("SparkRunner", Runner.SPARK, False, False, False),
        ("PortableRunner", Runner.PORTABLE, False, False, True),
    ],
)
def test_a_runner_and_its_subclasses_are_known(name, runner, direct, local, live):
    kind = type(create_runner(name))
    for each in (kind(), type("Subclass", (kind,), {})()):
        pipeline = beam.Pipeline(each, PipelineOptions([]))
        assert detection.get_runner(each) is detection.get_runner(pipeline) is runner
        assert (detection.is_direct(pipeline), detection.is_local(pipeline)) == (direct, local)
        assert detection.can_run_live(pipeline) is live
        assert detection.runs_on_prism(pipeline) is (runner is Runner.PRISM)
        assert not detection.is_dataflow(pipeline)


class Wrapper(beam.runners.PipelineRunner):
    def __init__(self, inner):
        self.inner = inner


class InteractiveRunner(Wrapper):
    pass


def test_a_wrapped_runner_is_known():
    prism = beam.Pipeline(Wrapper(Wrapper(create_runner("PrismRunner"))), PipelineOptions([]))
    assert detection.runs_on_prism(prism)
    assert detection.can_run_live(prism)
    notebook = beam.Pipeline(InteractiveRunner(create_runner("PrismRunner")), PipelineOptions([]))
    assert detection.runs_on_prism(notebook)
    assert not detection.can_run_live(notebook)
    direct = beam.Pipeline(Wrapper(create_runner("DirectRunner")), PipelineOptions([]))
    assert detection.get_runner(direct) is Runner.DIRECT
    assert not detection.is_direct(direct)


def test_other_runners():
    class DataflowRunner(beam.runners.PipelineRunner):
        pass

    assert detection.is_dataflow(DataflowRunner())
    assert detection.get_runner(FeedRunner()) is Runner.BUNDLE_BASED
    assert detection.get_runner(beam.runners.PipelineRunner()) is None
    embedded = beam.Pipeline("PortableRunner", PipelineOptions(["--job_endpoint=embed"]))
    assert not detection.can_run_live(embedded)


@pytest.mark.parametrize(
    ("arguments", "local"),
    [
        ("", True),
        (f"--runner={LOCAL_RUNNER}", True),
        ("--runner=PrismRunner", True),
        ("--runner=PrismRunner --environment_type=DOCKER", False),
        ("--runner=FlinkRunner", False),
        ("--runner=FlinkRunner --environment_type=LOOPBACK", True),
        ("--runner=DataflowRunner --environment_type=LOOPBACK", False),
    ],
)
def test_local_workers_are_detected(arguments, local):
    assert detection.workers_are_local(PipelineOptions(arguments.split())) is local


def test_runner_names_are_resolved():
    names = [None, "DirectRunner", "direct", "FnApiRunner", "FlinkRunner"]
    chosen = [detection.resolve_runner_name(name, "ours") for name in names]
    assert chosen == ["ours", "ours", "ours", LOCAL_RUNNER, "FlinkRunner"]


def test_importing_detection_does_not_import_beam():
    program = "import sys, cvm_beam.runners.detection; print('apache_beam' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"
