"""The Beam metrics that the transforms report, all in the namespace `cvm_beam`."""

from typing import Any

from apache_beam.metrics import Metrics, MetricsFilter

from cvm_beam.engine.sketch_table import ValueCounts
from cvm_beam.engine.statistics import OUTCOMES, RowStatistics
from cvm_beam.io.timezones import SECOND

NAMESPACE = "cvm_beam"
VALUES_SEEN = Metrics.counter(NAMESPACE, "values_seen")  # Repeats are included, and nulls are not.
NULLS_SKIPPED = Metrics.counter(NAMESPACE, "nulls_skipped")
BAD_ROWS = Metrics.counter(NAMESPACE, "bad_rows")
FILES_READ = Metrics.counter(NAMESPACE, "files_read")
_ROWS_READ, _FILTERED, _NULL_KEYS = "rows_read", "rows_filtered", "null_keys"
# In whole seconds, since a runner also sums a distribution, and microseconds would overflow.
_EVENT_TIMES = "event_time_seconds"


def report_value_counts(counts: ValueCounts) -> None:
    VALUES_SEEN.inc(counts.values)
    NULLS_SKIPPED.inc(counts.nulls)


def report_statistics(statistics: RowStatistics) -> None:
    """Reports a `Selection`'s statistics. Bad rows are reported by the step that reads."""
    counts = {_ROWS_READ: statistics.rows, _FILTERED: statistics.filtered}
    for measure, outcomes in statistics.measures.items():
        counts |= {f"rows_{outcome}.{measure}": outcomes[outcome] for outcome in OUTCOMES}
    counts |= {f"{_NULL_KEYS}.{key}": count for key, count in statistics.null_keys.items()}
    for name, count in counts.items():
        if count:
            Metrics.counter(NAMESPACE, name).inc(count)
    for time in (statistics.first_time, statistics.last_time):
        if time is not None:
            Metrics.distribution(NAMESPACE, _EVENT_TIMES).update(time // SECOND)


def read_statistics_from_metrics(result: Any, statistics: RowStatistics) -> RowStatistics:
    """Fills `Selection.create_statistics()` with what `report_statistics` reported in a job."""
    metrics = result.metrics().query(MetricsFilter().with_namespace(NAMESPACE))
    for counter in metrics["counters"]:
        kind, _, name = counter.key.metric.name.partition(".")
        count, outcome = counter.result or 0, kind.removeprefix("rows_")
        if kind == _ROWS_READ:
            statistics.rows += count
        elif kind == "bad_rows":
            statistics.add_bad_rows(count)
        elif kind == _FILTERED:
            statistics.filtered += count
        elif kind == _NULL_KEYS:
            statistics.null_keys[name] += count
        elif outcome in OUTCOMES and name in statistics.measures:
            statistics.measures[name][outcome] += count
    for each in metrics["distributions"]:
        if each.key.metric.name == _EVENT_TIMES and each.result and each.result.count:
            first, last = each.result.min * SECOND, each.result.max * SECOND
            statistics.merge(RowStatistics(first_time=first, last_time=last))
    return statistics
