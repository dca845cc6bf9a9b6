"""Builds the graphs that a stream has on Flink, and saves and restores their state in process.

The state is reached through Beam's interfaces: a combiner's accumulator coder, and the state API of
a stateful DoFn. tests/runners restores a whole savepoint on Flink itself.
"""

import contextlib
from unittest.mock import patch

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.pipeline import PipelineVisitor
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.runners.portability.fn_api_runner.worker_handlers import StateServicer
from apache_beam.transforms import userstate

from cvm_beam import CalendarWindows, CountDistinct, CutoffCombineFn, DistinctCount, Query
from cvm_beam.kafka import CountTopic, DeadLetter, KafkaRecord
from tests.contract.scenarios import EVENTS
from tests.contract.sketch_bytes import clear_id_type

SKETCH_OPTIONS = {"size": 32, "keep_sketch": True}
HOURLY_QUERY = {"value": "user", "by": "page", "time": "ts", "window": "1h", **SKETCH_OPTIONS}

# name: a function that returns a transform of (key, value) pairs with one combiner
COMBINER_JOBS = {
    "CutoffCombineFn": lambda: "Count" >> beam.CombinePerKey(CutoffCombineFn(**SKETCH_OPTIONS)),
    "PerKey": lambda: CountDistinct.PerKey(**SKETCH_OPTIONS),
    "PerKey, compact": lambda: CountDistinct.PerKey(**SKETCH_OPTIONS, compact=True),
    "PerKey, values": lambda: CountDistinct.PerKey(**SKETCH_OPTIONS, keep_values=True),
}
PAIRS = [("key", event["user"]) for event in EVENTS]

# name: a query whose state is in a stateful DoFn
QUERY_JOBS = {
    "hourly": Query(**HOURLY_QUERY),
    "compact": Query(**HOURLY_QUERY, compact=True),
}

# Elements and settings that a runner stores by the module path of their class.
PICKLED_VALUES = {
    "count": DistinctCount(3.0, 3.0, 3.0, True),
    "record": KafkaRecord("events", 2, 5, 1000, b"key", b"value"),
    "dead letter": DeadLetter("events", 2, 5, "cause", b"key", b"value"),
    "calendar windows": CalendarWindows("day", "Europe/Paris"),
    "accumulator coder": CutoffCombineFn(size=32).get_accumulator_coder(),
}

_outputs = []


def _collect_output(element):
    _outputs.append(element)


def create_flink_pipeline():
    return beam.Pipeline(options=PipelineOptions(["--runner=FlinkRunner", "--streaming"]))


def list_steps(pipeline):
    steps = []

    class Visitor(PipelineVisitor):
        def visit_transform(self, step):
            steps.append(step)

        enter_composite_transform = visit_transform

    pipeline.visit(Visitor())
    return steps


def describe_stateful_steps(query):
    """Returns the state and timer ids of each stateful step of `CountTopic`, by label."""
    pipeline = create_flink_pipeline()
    # The pipeline is never run, so nothing connects to this address.
    pipeline | CountTopic("127.0.0.1:1", "events", query, connect_at_launch=False)
    described = {}
    for step in list_steps(pipeline):
        if isinstance(step.transform, beam.GroupByKey | beam.CombinePerKey):
            described[step.full_label] = []
        elif isinstance(step.transform, beam.ParDo):
            states, timers = userstate.get_dofn_specs(step.transform.dofn)
            if states or timers or step.transform._signature.is_splittable_dofn():
                described[step.full_label] = sorted(spec.name for spec in states | timers)
    return described


def build_pipeline(elements, transform):
    pipeline = create_flink_pipeline()
    stamped = beam.FlatMap(lambda _: [beam.window.TimestampedValue(each, 0) for each in elements])
    source = pipeline | beam.Impulse() | stamped | beam.WindowInto(beam.window.FixedWindows(60))
    source.is_bounded = False
    source | transform | beam.Map(_collect_output)
    return pipeline


def run_pipeline(pipeline):
    _outputs.clear()
    FnApiRunner().run_pipeline(pipeline, PipelineOptions([])).wait_until_finish()
    return list(_outputs)


def run_combiner_job(name, pairs, saved_accumulator=None):
    """Returns the sketch of the one key, and the encoded accumulator that it came from."""
    pipeline = build_pipeline(pairs, COMBINER_JOBS[name]())
    transforms = (step.transform for step in list_steps(pipeline))
    (combine_fn,) = (each.fn for each in transforms if isinstance(each, beam.CombinePerKey))
    coder, extract_output = combine_fn.get_accumulator_coder(), type(combine_fn).extract_output
    encoded = []

    def restore_and_extract(self, accumulator):
        if saved_accumulator is not None:
            accumulator = self.merge_accumulators([coder.decode(saved_accumulator), accumulator])
        encoded.append(coder.encode(accumulator))
        return extract_output(self, accumulator)

    with patch.object(type(combine_fn), "extract_output", restore_and_extract):
        [(_, count)] = run_pipeline(pipeline)
    return clear_id_type(count.sketch), encoded[0]


@contextlib.contextmanager
def share_user_state(state):
    """Makes FnApiRunner keep the bags of stateful DoFns in `state`, by state id, window and key."""
    originals = {name: getattr(StateServicer, name) for name in ("get_raw", "append_raw", "clear")}

    def make_method(name):
        def handle_request(self, state_key, *arguments):
            if not state_key.HasField("bag_user_state"):
                return originals[name](self, state_key, *arguments)
            bag = state_key.bag_user_state
            key = f"{bag.user_state_id} {bag.window.hex()} {bag.key.hex()}"
            if name == "get_raw":
                return state.get(key, b""), None
            if name == "append_raw":
                state[key] = state.get(key, b"") + arguments[0]
            else:
                state.pop(key, None)
            return originals[name](self, state_key, *arguments)

        return handle_request

    with patch.multiple(StateServicer, **{name: make_method(name) for name in originals}):
        yield


def run_query_job(name, events, state):
    """Returns the sketch of each window and page. `state` is restored, and updated in place."""
    with share_user_state(state):
        rows = run_pipeline(build_pipeline(events, CountDistinct.ByQuery(QUERY_JOBS[name])))
    return {f"{row.window_start} {row.page}": clear_id_type(row.sketch) for row in rows}
