"""A matcher for `assert_that`, for testing pipelines that estimate."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Real
from typing import Any

from apache_beam.testing.util import BeamAssertException

from cvm_beam.sketch.accuracy import validate_fraction

__all__ = ["counts_close_to"]

# 95% bounds miss one key in twenty, which would fail tests. This is about five sigma.
_BOUND_DISTANCE_FACTOR = 2.5
_WINDOW_FIELDS = ("window_start", "window_end")


def counts_close_to(
    expected: float | Mapping[Any, float] | Iterable[tuple[Any, float]],
    error: float | None = None,
) -> Callable[[Iterable[Any]], None]:
    """Match DistinctCounts, (key, DistinctCount) pairs or a Query's rows against the true counts.

    A missing or extra result fails, and an exact result must equal its count.

    A row's key is its `by` value, or the tuple of them if there are several. With measures, the
    measure's name counts as one more key, after the others. A total has None for the keys that it
    does not keep. Early rows are ignored.

    Args:
        expected: A number if there are no keys, and otherwise a dict or a list of (key, count). In
            a list a key may repeat, once for each window or pane. Rows of windows may instead be
            keyed by `window_start`, as in ("2026-03-02T00:00:00Z", "FR").
        error: How far an estimate may be from its count, relatively. Without it, 2.5 times the
            distance from the estimate to its bound.

    Example:
        >>> from apache_beam.testing.util import assert_that
        >>> from cvm_beam import CountDistinct
        >>> import apache_beam as beam
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     count = pipeline | beam.Create(range(1000)) | CountDistinct.Globally(size=256)
        ...     _ = assert_that(count, counts_close_to(1000))
    """
    if error is not None:
        validate_fraction("error", error)
    keyed = not isinstance(expected, Real)
    pairs: Any = expected if keyed else [(None, expected)]
    true_counts = _group_by_key(pairs.items() if isinstance(pairs, Mapping) else pairs)

    def match(actual: Iterable[Any]) -> None:
        final_results = (each for each in actual if getattr(each, "final", True))
        results = _group_by_key(_extract_key(each, keyed, true_counts) for each in final_results)
        problems = []
        for key in {**true_counts, **results}:
            prefix = f"key {key!r}: " if keyed or key is not None else ""
            expected_counts = sorted(true_counts.get(key, []))
            actual_counts = sorted(results.get(key, []), key=lambda count: count.estimate)
            if len(expected_counts) != len(actual_counts):
                estimates = [count.estimate for count in actual_counts]
                problems.append(f"{prefix}expected {expected_counts}, got {estimates}")
                continue
            problems += [
                f"{prefix}expected {true_count}, got {count.estimate} "
                f"({count.lower} to {count.upper})"
                for true_count, count in zip(expected_counts, actual_counts, strict=True)
                if not _is_close(count, true_count, error)
            ]
        if problems:
            raise BeamAssertException("; ".join(problems))

    return match


def _extract_key(result: Any, keyed: bool, expected: Collection[Any]) -> tuple[Any, Any]:
    fields = getattr(result, "_fields", ())
    if "estimate" not in fields:
        return result if keyed or isinstance(result, tuple) else (None, result)
    estimate_index = fields.index("estimate")
    key = [getattr(result, name) for name in fields[:estimate_index] if name not in _WINDOW_FIELDS]
    key += [
        getattr(result, name) for name in fields[estimate_index:] if name.rstrip("_") == "measure"
    ]
    if "window_start" in fields:
        by_window = (result.window_start, *key) if key else result.window_start
        if by_window in expected:
            return by_window, result
    return (tuple(key) if key[1:] else next(iter(key), None)), result


def _group_by_key(pairs: Iterable[tuple[Any, Any]]) -> dict[Any, list[Any]]:
    grouped = defaultdict(list)
    for key, value in pairs:
        grouped[key].append(value)
    return dict(grouped)


def _is_close(count: Any, true_count: float, error: float | None) -> bool:
    distance = abs(true_count - count.estimate)
    if count.exact:
        return bool(distance == 0)
    if error is not None:
        return bool(distance <= error * true_count)
    bound = count.upper if true_count > count.estimate else count.lower
    return bool(distance <= _BOUND_DISTANCE_FACTOR * abs(bound - count.estimate))
