"""The transforms and the sketch, beside Beam's own transforms and Apache DataSketches."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from benchmarks.speed import beam_jobs, data, plain_jobs
from benchmarks.speed.data import Events
from benchmarks.speed.harness import Case, Contender, Job, Scale, time_jobs

HOUR = 3600
DAY = 24 * HOUR
_SKEWS = {"none": 10, "hot-key": 20_000, "long-ids": 10, "one-value": 10, "descending": 10}


def _create_contender(
    name: str, job: Callable[..., Job], events: Events, *arguments: Any
) -> Contender:
    def compute_expected_total() -> float:
        data.write_events(events)
        data.write_events(events.warm_up)
        if job is beam_jobs.read_parquet_only or arguments == ("Count.PerKey",):
            return events.rows
        windowed = job in (
            beam_jobs.count_by_columns,
            beam_jobs.count_sliding_by_approximate_unique,
        )
        return data.compute_expected_total(events, *(arguments if windowed else ()))

    return Contender(name, partial(job, events, *arguments), compute_expected_total)


def _create_column_contender(name: str, events: Events, *window: int) -> Contender:
    return _create_contender(name, beam_jobs.count_by_columns, events, *window)


def _create_sketch_contender(
    name: str, expected: int, job: Callable[..., Job], *arguments: Any
) -> Contender:
    return Contender(name, partial(job, *arguments), lambda: expected)


def build_column_contenders(scale: Scale) -> list[Contender]:
    events = Events(scale.get_row_count(2_000_000))
    peers = ["ApproximateUnique", *([] if scale.quick else ["Distinct + Count"])]
    return [
        _create_column_contender("ByColumns", events),
        *(_create_contender(name, beam_jobs.count_parquet_pairs, events, name) for name in peers),
        _create_contender("reading only", beam_jobs.read_parquet_only, events),
    ]


def build_pair_contenders(
    rows: int, keys: int, transforms: Sequence[str], scale: Scale
) -> list[Contender]:
    events = Events(scale.get_row_count(rows), max(10, scale.get_row_count(keys)))
    return [
        _create_contender(name, beam_jobs.count_memory_pairs, events, name) for name in transforms
    ]


def build_dict_contenders(window_seconds: int, scale: Scale) -> list[Contender]:
    events = Events(scale.get_row_count(2_000_000), keys=200, hours=7 * 24)

    def compute_expected_total() -> float:
        data.write_events(events)
        data.write_events(events.warm_up)
        return data.compute_expected_total(events, window_seconds, window_seconds)

    jobs = {
        "ByQuery": beam_jobs.count_dicts_by_query,
        "ApproximateUnique": beam_jobs.count_dicts_by_approximate_unique,
    }
    return [
        Contender(name, partial(job, events, window_seconds), compute_expected_total)
        for name, job in jobs.items()
    ]


def build_sliding_contenders(scale: Scale) -> list[Contender]:
    events = Events(scale.get_row_count(500_000), hours=6)
    peer = _create_contender(
        "ApproximateUnique", beam_jobs.count_sliding_by_approximate_unique, events, HOUR, 60
    )
    return [
        _create_column_contender("ByColumns", events, HOUR, 60),
        *([] if scale.quick else [peer]),
    ]


def build_skew_contenders(scale: Scale) -> list[Contender]:
    rows = scale.get_row_count(10_000_000)
    return [
        _create_column_contender(name, Events(rows, keys, skew=name))
        for name, keys in _SKEWS.items()
    ]


def build_update_contenders(ids: str, scale: Scale) -> list[Contender]:
    values = scale.get_row_count(10_000_000)
    return [
        _create_sketch_contender("Sketch.update", values, plain_jobs.update_sketch, values, ids),
        _create_sketch_contender(
            "on one thread", values, plain_jobs.update_sketch_on_one_thread, values, ids
        ),
        _create_sketch_contender("Theta", values, plain_jobs.update_theta, values, ids),
    ]


def build_random_score_contenders(scale: Scale) -> list[Contender]:
    values = scale.get_row_count(10_000_000)
    return [
        _create_sketch_contender(
            "Sketch.update", values // 10, plain_jobs.update_sketch, values, "repeats", "random"
        ),
        _create_sketch_contender(
            "Python loop", values // 10, plain_jobs.run_python_dond, values, "repeats"
        ),
    ]


def build_merge_contenders(scale: Scale) -> list[Contender]:
    count = scale.get_row_count(1000)
    expected = count * plain_jobs.VALUES_A_SKETCH
    return [
        _create_sketch_contender("Sketch.merge_all", expected, plain_jobs.merge_all, count),
        _create_sketch_contender("Theta union", expected, plain_jobs.merge_theta, count),
    ]


def _create_case(
    name: str,
    description: str,
    contenders: Callable[[Scale], list[Contender]],
    compare: Sequence[tuple[str, str]] = (),
    rounds: tuple[int, int] = (15, 3),  # Fewer leave the medians of short runs noisy.
    quick: bool = True,
) -> Case:
    def run(scale: Scale) -> Any:
        return time_jobs(contenders(scale), scale.get_round_count(*rounds))

    return Case(name, description, run, compare, quick)


_BEAMS = ["PerKey", "CutoffCombineFn", "ApproximateUnique"]
CASES = [
    _create_case(
        "columns",
        "A pipeline: 2M Parquet rows by 10 keys",
        build_column_contenders,
        [("ByColumns", "ApproximateUnique")],
        (5, 3),
    ),
    _create_case(
        "pairs",
        "A pipeline: 2M Python pairs with 10 keys",
        partial(build_pair_contenders, 2_000_000, 10, [*_BEAMS, "Theta CombineFn", "Count.PerKey"]),
        [("PerKey", "ApproximateUnique"), ("PerKey", "Theta CombineFn")],
        (15, 3),
    ),
    _create_case(
        "pairs-200-keys",
        "A pipeline: 2M Python pairs with 200 keys",
        partial(build_pair_contenders, 2_000_000, 200, _BEAMS),
        [("PerKey", "ApproximateUnique"), ("CutoffCombineFn", "ApproximateUnique")],
        (5, 1),
    ),
    _create_case(
        "dicts",
        "A pipeline: 2M dicts of five fields with 200 keys",
        partial(build_dict_contenders, 0),
        [("ByQuery", "ApproximateUnique")],
        (3, 1),
    ),
    _create_case(
        "dicts-daily",
        "A pipeline: the same dicts in seven daily windows",
        partial(build_dict_contenders, DAY),
        [("ByQuery", "ApproximateUnique")],
        (3, 1),
    ),
    _create_case(
        "pairs-many-keys",
        "A pipeline: 1M Python pairs with 200,000 keys",
        partial(build_pair_contenders, 1_000_000, 200_000, _BEAMS),
        [("PerKey", "ApproximateUnique")],
        (3, 1),
        quick=False,
    ),
    _create_case(
        "sliding",
        "A pipeline: 500,000 rows over 6 hours, in windows of an hour every minute",
        build_sliding_contenders,
        [("ByColumns", "ApproximateUnique")],
        (3, 1),
    ),
    _create_case(
        "skew", "`ByColumns`: 10M skewed rows", build_skew_contenders, rounds=(3, 1), quick=False
    ),
    _create_case(
        "integers",
        "A sketch: 10M distinct integers",
        partial(build_update_contenders, "integers"),
        [("Sketch.update", "Theta")],
    ),
    _create_case(
        "strings",
        "A sketch: 10M distinct strings",
        partial(build_update_contenders, "strings"),
        [("Sketch.update", "Theta")],
    ),
    _create_case(
        "random",
        "A sketch with random scores: 1M integers, ten times each",
        build_random_score_contenders,
    ),
    _create_case(
        "merge",
        "Merging 1,000 filled sketches",
        build_merge_contenders,
        [("Sketch.merge_all", "Theta union")],
    ),
]
