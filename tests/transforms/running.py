"""Runs a small pipeline in this process and returns its output."""

import uuid

import apache_beam as beam
from apache_beam.metrics import MetricsFilter
from apache_beam.options.pipeline_options import DirectOptions, PipelineOptions
from apache_beam.transforms.window import GlobalWindow, TimestampedValue

RUNNERS = ["FnApiRunner", "BundleBasedDirectRunner"]

_OUTPUTS = {}


def _collect_output(element, name, window=beam.DoFn.WindowParam):
    span = None if isinstance(window, GlobalWindow) else (float(window.start), float(window.end))
    _OUTPUTS[name].append((span, element))


class Run:
    """`build` takes the pipeline and returns a PCollection."""

    def __init__(self, build, runner="FnApiRunner", **options):
        name = uuid.uuid4().hex
        _OUTPUTS[name] = []
        pipeline = beam.Pipeline(runner, PipelineOptions([], **options))
        build(pipeline) | "Collect" >> beam.Map(_collect_output, name)
        self._result = pipeline.run()
        self._result.wait_until_finish()
        self.windowed = _OUTPUTS.pop(name)
        self.elements = [element for _, element in self.windowed]

    def get_estimates(self):
        """Returns sorted (window, key, estimate), so that a duplicate result is visible."""
        return sorted(((span, key, c.estimate) for span, (key, c) in self.windowed), key=repr)

    def get_sketches(self):
        return sorted(((span, key, c.sketch) for span, (key, c) in self.windowed), key=repr)

    def get_counter(self, name):
        name_filter = MetricsFilter().with_namespace("cvm_beam").with_name(name)
        return sum(c.committed for c in self._result.metrics().query(name_filter)["counters"])


def apply_all(collection, transforms):
    """Applies each transform of a dict, and returns all the outputs as (its name, output)."""
    return [
        collection
        | f"Apply {name}" >> transform
        | f"Name {name}" >> beam.Map(lambda output, name=name: (name, output))
        for name, transform in transforms.items()
    ] | "All" >> beam.Flatten()


def emit(pipeline, elements):
    """Emits the elements in one bundle. Unlike `beam.Create`, it adds no shuffle."""
    return pipeline | beam.Impulse() | "Emit" >> beam.FlatMap(lambda _: elements)


def emit_timestamped(pipeline, events):
    """Takes (element, seconds)."""
    return emit(pipeline, events) | beam.MapTuple(lambda x, t: TimestampedValue(x, t))


def emit_bundles(pipeline, bundles):
    """Emits each list in a bundle of its own."""
    if len(bundles) == 1:
        return emit(pipeline, bundles[0])
    if type(pipeline.runner).__name__ == "FnApiRunner":  # It makes one bundle for each worker.
        pipeline.options.view_as(DirectOptions).direct_num_workers = len(bundles)
        return pipeline | beam.Create(bundles) | "Open" >> beam.FlatMap(lambda xs: xs)
    return [
        pipeline | f"Bundle{n}" >> beam.Create([bundle]) | f"Open{n}" >> beam.FlatMap(lambda xs: xs)
        for n, bundle in enumerate(bundles)
    ] | beam.Flatten()
