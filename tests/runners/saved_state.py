"""What a runner saves of our jobs: each stateful step's name and coder, and sample bytes.

It uses only public names, so it runs against any release. To record one, put that release first
on the path: PYTHONPATH=RELEASE python tests/runners/saved_state.py RELEASE > golden/state-vN.json
"""

import base64
import json
import runpy
import sys
from pathlib import Path
from unittest.mock import patch

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.pipeline import PipelineVisitor
from apache_beam.transforms.window import FixedWindows, Sessions

from cvm_beam import (
    ApproximateUnique,
    CalendarWindows,
    CountDistinct,
    CutoffCombineFn,
    MergeSketches,
)
from cvm_beam.cli.main import main
from cvm_beam.kafka import ReadFromKafka

UNUSED_ADDRESS = "127.0.0.1:1"  # No job here is run, and none connects at launch.
FLINK = ["--runner=FlinkRunner"]
MINUTES = FixedWindows(60)


def _read_pairs(pipeline, window=MINUTES):
    read = ReadFromKafka(UNUSED_ADDRESS, "events", connect_at_launch=False)
    keyed = beam.Map(lambda record: (record.topic, record.value))
    pairs = pipeline | read | "Pair" >> keyed.with_output_types(tuple[str, bytes])
    return pairs | "Window" >> beam.WindowInto(window)


def _build_by_columns(pipeline, window, **options):
    read = ReadFromKafka(
        UNUSED_ADDRESS, "events", columns=["user", "page"], connect_at_launch=False
    )
    count = CountDistinct.ByColumns("user", "page", read.time_column, window, **options)
    return pipeline | read | count


LIBRARY_JOBS = {
    "PerKey": lambda p: _read_pairs(p) | CountDistinct.PerKey(),
    "PerKey, random": lambda p: _read_pairs(p) | CountDistinct.PerKey(scores="random"),
    "Globally": lambda p: _read_pairs(p) | beam.Values() | CountDistinct.Globally(),
    "ApproximateUnique": lambda p: _read_pairs(p) | ApproximateUnique.PerKey(size=64),
    "CutoffCombineFn": lambda p: _read_pairs(p) | "Count" >> beam.CombinePerKey(CutoffCombineFn()),
    "MergeSketches": lambda p: _read_pairs(p) | MergeSketches.PerKey(),
    "ByColumns": lambda p: _build_by_columns(p, MINUTES),
    "ByColumns, calendar": lambda p: _build_by_columns(p, CalendarWindows("day", "Europe/Paris")),
    "ByColumns, sessions": lambda p: _build_by_columns(p, Sessions(60)),
    "ByColumns, kept values": lambda p: _build_by_columns(p, MINUTES, keep_values=True),
}


class _Built(BaseException):
    pass


def _capture_pipeline(program):
    """The pipeline that a program is about to run."""

    def stop(pipeline, *_):
        raise _Built(pipeline)

    def disable_connection(kind):
        start = kind.__init__
        return patch.object(
            kind, "__init__", lambda *a, **k: start(*a, **k | {"connect_at_launch": False})
        )

    from cvm_beam.kafka import CountTopic, WriteToKafka

    try:
        with (
            patch.object(beam.Pipeline, "run", stop),
            disable_connection(CountTopic),
            disable_connection(WriteToKafka),
        ):
            program()
    except _Built as built:
        return built.args[0]
    raise AssertionError("the program ran no pipeline")


def build_jobs(root):
    """Each job's pipeline, by name. `root` holds `pipelines/`."""
    found = {}
    for name, build in LIBRARY_JOBS.items():
        found[name] = beam.Pipeline(options=PipelineOptions(FLINK))
        with patch("grpc.insecure_channel", side_effect=AssertionError):
            build(found[name])
    template = runpy.run_path(str(Path(root) / "pipelines" / "kafka_windows.py"))["run"]
    fields = ["--topic", "events", "--value", "user", "--by", "page", "--time", "ts", *FLINK]
    found["template"] = _capture_pipeline(
        lambda: template(
            [*fields, "--bootstrap_servers", UNUSED_ADDRESS, "--output_topic", "counts"]
        )
    )
    stream = [
        "stream",
        *fields,
        "--kafka",
        UNUSED_ADDRESS,
        "--output-topic",
        "counts",
        "--window",
        "1m",
    ]
    found["stream"] = _capture_pipeline(lambda: main(stream))
    found["stream, early"] = _capture_pipeline(
        lambda: main([*stream, "--early", "5s", "--keep-sketch"])
    )
    return found


def find_stateful_steps(pipeline):
    """Groupings, combiners and splittable DoFns, by name."""
    steps = {}

    class Visitor(PipelineVisitor):
        def enter_composite_transform(self, step):
            self.visit_transform(step)

        def visit_transform(self, step):
            transform = step.transform
            splittable = (
                isinstance(transform, beam.ParDo) and transform._signature.is_splittable_dofn()
            )
            if splittable or isinstance(transform, beam.GroupByKey | beam.CombinePerKey):
                steps[step.full_label] = step

    pipeline.visit(Visitor())
    return steps


def get_input_coder(step):
    return beam.coders.registry.get_coder(step.inputs[0].element_type)


def describe_step(step):
    # Flink names a fused stage after the collection that enters it.
    facts = {"after": step.inputs[0].producer.full_label, "input": repr(get_input_coder(step))}
    if isinstance(step.transform, beam.CombinePerKey):
        facts["accumulator"] = type(step.transform.fn.get_accumulator_coder()).__name__
    return facts


def _create_samples(built):
    """Needs the private names of the release that is recorded."""
    from cvm_beam.cli.sliding_days import SlidingDays
    from cvm_beam.kafka.restrictions import Progress
    from cvm_beam.transforms.pairs import partial_of_one

    from cvm_beam import DistinctCount, Sketch
    from cvm_beam.kafka import DeadLetter, KafkaRecord
    from cvm_beam.kafka.messages import Partition
    from cvm_beam.kafka.plan import Plan, Range

    users = [f"user-{n}" for n in range(100)]
    sketch = Sketch()
    sketch.update(users)
    pickled = {
        "plan": Plan((Range(Partition("events", 2), 5, 2**63 - 1, 7),), 1, 2, 3, 4, True, 3),
        "progress": Progress(10, 20, (30, 40, (40, 41)), 6),
        "restriction": (5, 2**63 - 1),
        "record": KafkaRecord("events", 2, 5, 1000, b"k", b"v"),
        "dead letter": DeadLetter("events", 2, 5, "why", b"k", b"v"),
        "count": DistinctCount(3.0, 3.0, 3.0, True),
        "sketch": sketch,
        "calendar": CalendarWindows("day", "Europe/Paris"),
        "sliding days": SlidingDays(7, False, "Europe/Paris"),
        "accumulator coder": CutoffCombineFn(size=16).get_accumulator_coder(),
    }
    samples = {name: beam.coders.FastPrimitivesCoder().encode(x) for name, x in pickled.items()}
    for name in ("ByColumns", "ByColumns, kept values", "MergeSketches", "CutoffCombineFn"):
        steps = find_stateful_steps(built[name]).values()
        (fn,) = (s.transform.fn for s in steps if isinstance(s.transform, beam.CombinePerKey))
        inputs = users if name == "CutoffCombineFn" else [sketch.to_bytes()]
        if name.startswith("ByColumns"):
            inputs = [partial_of_one((None, user), fn._options)[1] for user in users]
        accumulator = fn.compact(fn.add_inputs(fn.create_accumulator(), inputs))
        samples[f"accumulator of {name}"] = fn.get_accumulator_coder().encode(accumulator)
    return {name: base64.b64encode(data).decode() for name, data in samples.items()}


if __name__ == "__main__":
    built = build_jobs(sys.argv[1])
    steps = {
        name: {label: describe_step(step) for label, step in find_stateful_steps(pipeline).items()}
        for name, pipeline in built.items()
    }
    print(json.dumps({"steps": steps, "samples": _create_samples(built)}, indent=1))
