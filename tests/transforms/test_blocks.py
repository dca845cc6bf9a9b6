"""The routes through the shuffle, and the blocks of results that come out of them."""

from functools import partial

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.options.pipeline_options import DirectOptions
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import FixedWindows, GlobalWindows

from cvm_beam import CountDistinct, Query, WriteResults
from cvm_beam.cli.beam_options import create_pipeline_options
from cvm_beam.cli.count_pipeline import set_worker_count
from cvm_beam.engine.selection import Selection
from cvm_beam.query import get_plan
from cvm_beam.transforms.count_tables import count_tables
from cvm_beam.transforms.io.read_elements import ElementBatch
from cvm_beam.transforms.shuffle.blocks import get_bucket_count
from cvm_beam.transforms.shuffle.gather import PipelineCount
from cvm_beam.transforms.shuffle.route import count_to_batches
from tests.transforms.running import Run, emit


@pytest.mark.parametrize(
    ("runner", "flags", "buckets"),
    [
        ("FnApiRunner", [], 8),
        ("FlinkRunner", [], 512),
        ("FlinkRunner", ["--max_num_workers=1000"], 8000),
    ],
)
def test_buckets_follow_the_runner(runner, flags, buckets):
    pipeline = beam.Pipeline(options=create_pipeline_options([f"--runner={runner}", *flags]))
    assert get_bucket_count(pipeline) == buckets


@pytest.mark.parametrize(
    ("flags", "max_workers", "workers"),
    [([], 0, 1), ([], 3, 3), ([], 99, 4), (["--direct_num_workers=1"], 99, 1)],
)
def test_the_worker_count_follows_the_input_size(flags, max_workers, workers, monkeypatch):
    monkeypatch.setattr(pa, "cpu_count", lambda: 4)
    options = create_pipeline_options(flags)
    set_worker_count(options, flags, max_workers)
    assert options.view_as(DirectOptions).direct_num_workers == workers


@pytest.mark.parametrize(
    ("runner", "reader"), [("FnApiRunner", "side input"), ("BundleBasedDirectRunner", "step")]
)
def test_a_sink_and_other_steps_can_read_the_same_rows(runner, reader, tmp_path):
    output_path = tmp_path / "seen"
    query = Query("user", time="ts", window="1h")
    with beam.Pipeline(runner) as pipeline:
        events = pipeline | beam.Create([{"user": "ann", "ts": "2026-01-01T00:00:00Z"}])
        rows = events | CountDistinct.ByQuery(query)
        rows | WriteResults(tmp_path / "out.parquet")
        if reader == "step":
            rows | beam.Map(lambda row: output_path.write_text(str(row.estimate)))
        else:
            stamped = events | beam.Map(lambda x: beam.window.TimestampedValue(x, 1767225600))
            write = beam.Map(
                lambda _, x: output_path.write_text(str(len(x))), beam.pvalue.AsList(rows)
            )
            stamped | beam.WindowInto(FixedWindows(3600)) | write
    assert pq.read_table(next(tmp_path.glob("out-*")))["estimate"].to_pylist() == [1]
    assert output_path.read_text() == "1"


def test_counts_are_not_late_for_a_grouping_that_follows():
    events = pa.table({"v": [1, 2, 3, 3], "k": ["a", "b", "a", "a"], "t": [1, 2, 11, 12]})
    count = CountDistinct.ByColumns("v", "k", "t", FixedWindows(10))
    total = beam.MapTuple(lambda _, result: (0, result.estimate)) | beam.CombinePerKey(sum)
    run = Run(lambda p: p | beam.Create([events]) | beam.Reshuffle() | count | total)
    assert sorted(run.windowed) == [((0, 10), (0, 2)), ((10, 20), (0, 1))]


def test_a_reader_can_drop_the_windows_that_it_read_in_part():
    events = pa.table({"user": ["a", "b"], "t": pa.array([10**6, 11 * 10**6], pa.timestamp("us"))})
    keep = beam.Filter(lambda _, window=beam.DoFn.WindowParam: window.start >= 0)
    query = Query("user", time="t", window=20, every=10)
    count = partial(count_tables, query=query, time_column="t", window_filter=keep)
    run = Run(lambda p: count(p | beam.Create([events])).blocks)
    assert sorted(pa.concat_tables(run.elements)["estimate"].to_pylist()) == [1, 2]


def test_saved_keys_that_are_not_text_stop_the_job():
    spec = Selection(get_plan(Query("user", "shop", ids="native"))).spec
    count = PipelineCount(spec, {}, Windowing(GlobalWindows()))
    batch = ElementBatch(pa.table({"value0": ["ann"], "key0": [7]}))
    with pytest.raises(Exception, match="keys that are not text"):
        Run(lambda p: emit(p, [batch]) | count_to_batches(count, None), "BundleBasedDirectRunner")
