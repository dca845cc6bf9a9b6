"""Whole pipelines on the FnApiRunner: ours, and each peer in the fastest form we know."""

import gc
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import apache_beam as beam
import datasketches
import pyarrow as pa
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.stats import ApproximateUnique
from apache_beam.transforms.window import FixedWindows, SlidingWindows, TimestampedValue

from benchmarks.speed.data import Events
from benchmarks.speed.harness import Job, JobResult
from benchmarks.speed.metered import record_shuffle_sizes
from cvm_beam import CountDistinct, CutoffCombineFn, Query

SIZE = 4096
Build = Callable[[beam.Pipeline, Events], beam.PCollection]

_PAIRS: dict[Events, list[tuple[str, str]]] = {}
_DICTS: dict[Events, list[dict[str, Any]]] = {}


class ThetaFn(beam.CombineFn):
    """Live sketches while adding, and compact bytes in the shuffle."""

    def create_accumulator(self) -> Any:
        return datasketches.update_theta_sketch(12)

    def add_input(self, sketch: Any, value: str) -> Any:
        sketch.update(value)
        return sketch

    def compact(self, sketch: Any) -> bytes:
        return sketch if isinstance(sketch, bytes) else sketch.compact().serialize()

    def merge_accumulators(self, sketches: Iterable[bytes]) -> bytes:
        union = datasketches.theta_union(12)
        for sketch in sketches:
            union.update(datasketches.compact_theta_sketch.deserialize(sketch))
        return union.get_result().serialize()

    def extract_output(self, sketch: bytes) -> float:
        return datasketches.compact_theta_sketch.deserialize(sketch).get_estimate()

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return beam.coders.BytesCoder()


PER_KEY: dict[str, Callable[[], beam.PTransform]] = {
    "PerKey": lambda: CountDistinct.PerKey(SIZE),
    "CutoffCombineFn": lambda: beam.CombinePerKey(CutoffCombineFn(SIZE)),
    "ApproximateUnique": lambda: ApproximateUnique.PerKey(size=SIZE),
    "Theta CombineFn": lambda: beam.CombinePerKey(ThetaFn()),
    "Distinct + Count": lambda: beam.Distinct() | beam.combiners.Count.PerKey(),
    "Count.PerKey": beam.combiners.Count.PerKey,
}


class _WriteTotal(beam.DoFn):
    """Writes each bundle's sum to a file, which works across processes and shuffles nothing."""

    def __init__(self, directory: str) -> None:
        self._directory = directory

    def start_bundle(self) -> None:
        self._total = 0.0

    def process(self, pair: Any) -> None:
        count = pair[1]
        self._total += count[0] if isinstance(count, tuple) else count

    def finish_bundle(self) -> None:
        with tempfile.NamedTemporaryFile("w", dir=self._directory, delete=False) as file:
            file.write(repr(self._total))


def _create_job(events: Events, build: Build) -> Job:
    shuffled = record_shuffle_sizes()

    def run(events: Events) -> JobResult:
        shuffled.clear()
        with tempfile.TemporaryDirectory() as directory:
            with beam.Pipeline("FnApiRunner", PipelineOptions([])) as pipeline:
                build(pipeline, events) | beam.ParDo(_WriteTotal(directory))
            total = sum(float(path.read_text()) for path in Path(directory).iterdir())
        return JobResult(total, sum(shuffled))

    run(events.warm_up)  # Beam and Arrow import much on first use
    gc.collect()
    gc.freeze()  # or every contender would pay for the collector walking the prepared input
    return lambda: run(events)


def _read_parquet(pipeline: beam.Pipeline, events: Events) -> beam.PCollection:
    return pipeline | beam.io.ReadFromParquetBatched(events.pattern)


def _iterate_pairs(table: pa.Table) -> Iterable[tuple[str, str]]:
    for batch in table.to_batches(65_536):
        keys, users = (
            batch[name].to_numpy(zero_copy_only=False).tolist() for name in ("key", "user")
        )
        yield from zip(keys, users, strict=True)


def _iterate_timestamped_pairs(table: pa.Table) -> Iterable[TimestampedValue]:
    seconds = (table["ts"].cast(pa.int64()).to_numpy() // 10**6).tolist()
    return map(TimestampedValue, _iterate_pairs(table), seconds, strict=False)


def _get_pairs(_: Any, events: Events) -> list[tuple[str, str]]:
    return _PAIRS[events]


def read_parquet_only(events: Events) -> Job:
    return _create_job(
        events, lambda p, e: _read_parquet(p, e) | beam.Map(lambda table: (None, len(table)))
    )


def count_by_columns(events: Events, size: int = 0, period: int = 0) -> Job:
    windows = {"time": "ts", "window": SlidingWindows(size, period)} if size else {}
    count = CountDistinct.ByColumns("user", ["key"], size=SIZE, **windows)
    return _create_job(events, lambda p, e: _read_parquet(p, e) | count)


def count_parquet_pairs(events: Events, transform: str) -> Job:
    return _create_job(
        events,
        lambda p, e: _read_parquet(p, e) | beam.FlatMap(_iterate_pairs) | PER_KEY[transform](),
    )


def count_memory_pairs(events: Events, transform: str) -> Job:
    _PAIRS.update({e: list(_iterate_pairs(e.read_table())) for e in (events, events.warm_up)})
    return _create_job(
        events,
        lambda p, e: p | beam.Impulse() | beam.FlatMap(_get_pairs, e) | PER_KEY[transform](),
    )


def _get_dicts(_: Any, events: Events) -> list[dict[str, Any]]:
    return _DICTS[events]


def _build_dict_job(events: Events, transform: Callable[[], beam.PTransform]) -> Job:
    """The input is dicts of five fields, in memory. `ts` is a `datetime`."""
    for dataset in (events, events.warm_up):
        _DICTS[dataset] = [
            {**row, "event": "view", "amount": index % 500}
            for index, row in enumerate(dataset.read_table().to_pylist())
        ]
    return _create_job(
        events, lambda p, e: p | beam.Impulse() | beam.FlatMap(_get_dicts, e) | transform()
    )


def count_dicts_by_query(events: Events, window_seconds: int) -> Job:
    windows = {"time": "ts", "window": window_seconds} if window_seconds else {}
    query = Query("user", "key", size=SIZE, **windows)
    return _build_dict_job(
        events, lambda: CountDistinct.ByQuery(query) | beam.Map(lambda row: (row.key, row.estimate))
    )


def count_dicts_by_approximate_unique(events: Events, window_seconds: int) -> Job:
    def build_transform() -> beam.PTransform:
        count = PER_KEY["ApproximateUnique"]()
        if not window_seconds:
            pairs = beam.Map(lambda row: (row["key"], row["user"]))
            return pairs.with_output_types(tuple[str, str]) | count
        pairs = beam.Map(
            lambda row: TimestampedValue((row["key"], row["user"]), row["ts"].timestamp())
        )
        window = beam.WindowInto(FixedWindows(window_seconds))
        return pairs.with_output_types(tuple[str, str]) | window | count

    return _build_dict_job(events, build_transform)


def count_sliding_by_approximate_unique(events: Events, size: int, period: int) -> Job:
    return _create_job(
        events,
        lambda p, e: (
            _read_parquet(p, e)
            | beam.FlatMap(_iterate_timestamped_pairs).with_output_types(tuple[str, str])
            | beam.WindowInto(SlidingWindows(size, period))
            | PER_KEY["ApproximateUnique"]()
        ),
    )
