"""The width benchmark as a case for each shape. `python -m benchmarks.speed.width` has options."""

from functools import partial

from benchmarks.speed.harness import Case, Scale, Summaries
from benchmarks.speed.report import WIDTH_CASES
from benchmarks.speed.width.datasets import SHAPES
from benchmarks.speed.width.runner import Options, measure_workloads
from benchmarks.speed.width.workloads import ALL_NAMES


def measure_shape(shape_name: str, scale: Scale) -> Summaries:
    defaults = Options()
    options = Options(
        row_count=scale.get_row_count(defaults.row_count),
        shape=SHAPES[shape_name],
        round_count=scale.get_round_count(defaults.round_count),
        warm_up=not scale.tiny,
    )
    return measure_workloads(ALL_NAMES, options)


CASES = [
    Case(
        case_name,
        f"21 workloads of the commands, on data of the {shape_name} shape",
        partial(measure_shape, shape_name),
        quick=False,
    )
    for shape_name, case_name in WIDTH_CASES.items()
]
