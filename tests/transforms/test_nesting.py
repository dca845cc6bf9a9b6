"""`MergeSketches` refuses a sketch whose window crosses the edge of a new window."""

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.transforms.window import FixedWindows, SlidingWindows

from cvm_beam import CalendarWindows, CountDistinct, MergeSketches, Query, count
from tests.transforms.running import Run, emit, emit_timestamped

DAY = 86_400
EVENTS = [{"user": day, "ts": f"2026-{day}T12:00Z"} for day in ("03-10", "03-30", "04-02")]
MONTHS = CalendarWindows("month")


def roll_up(window_fn, **windows):
    """Counts and merges in one pipeline, where only the graph shows the sketches' windows."""
    query = Query("user", time="ts", keep_sketch=True, **windows)

    def build(pipeline):
        rows = emit(pipeline, EVENTS) | CountDistinct.ByQuery(query)
        sketches = rows | beam.Map(lambda row: row.sketch) | beam.WindowInto(window_fn)
        return sketches | MergeSketches.Globally()

    return [each.estimate for _, each in sorted(Run(build).windowed)]


def roll_up_stored(window_fn, **windows):
    table = count(
        pa.Table.from_pylist(EVENTS), Query("user", time="ts", keep_sketch=True, **windows)
    )
    rows = [(("key", row), row["window_start"].timestamp()) for row in table.to_pylist()]
    merge = beam.WindowInto(window_fn) | MergeSketches.PerKey()
    run = Run(lambda pipeline: emit_timestamped(pipeline, rows) | merge)
    return [estimate for *_, estimate in run.get_estimates()]


@pytest.mark.extended
@pytest.mark.parametrize("merge", [roll_up, roll_up_stored])
def test_windows_that_nest_are_merged(merge):
    assert merge(MONTHS, window="day") == [2, 1]
    assert sorted(merge(SlidingWindows(4 * DAY, DAY), window="6h")) == [1] * 10 + [2]


@pytest.mark.parametrize("merge", [roll_up, roll_up_stored])
@pytest.mark.parametrize(
    ("window_fn", "windows"),
    [
        (MONTHS, {"window": "week"}),
        (CalendarWindows("day", "Asia/Kolkata"), {"window": "day"}),
        (FixedWindows(3600), {"window": "day"}),
        (FixedWindows(DAY), {"window": "2d", "every": "1d"}),
        (FixedWindows(DAY), {"session_gap": "20h"}),
    ],
)
def test_a_window_that_crosses_an_edge_is_refused(merge, window_fn, windows):
    with pytest.raises(Exception, match="hold the sketches' windows whole"):
        merge(window_fn, **windows)
