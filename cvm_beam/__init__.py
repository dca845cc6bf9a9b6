"""Distinct counts per key and window for Apache Beam."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from cvm_beam import _moved, _quiet

__all__ = [
    "ApproximateUnique",
    "ApproximateUniqueCombineFn",
    "CVM1Abort",
    "CalendarWindows",
    "CountDistinct",
    "CountFiles",
    "CutoffCombineFn",
    "DistinctCount",
    "MergeSketches",
    "Query",
    "ScoresExhausted",
    "Sketch",
    "WriteResults",
    "WriteToDatabase",
    "cohorts",
    "count",
    "jaccard",
    "overlap",
    "register_sql_functions",
    "rollup",
    "size_for",
    "transcript",
]

_moved.install()

if TYPE_CHECKING:
    from cvm_beam.query import Query
    from cvm_beam.results.cohorts import cohorts
    from cvm_beam.results.count import count
    from cvm_beam.results.overlap import overlap
    from cvm_beam.results.rollup import rollup
    from cvm_beam.results.sql_functions import register_sql_functions
    from cvm_beam.sketch import CVM1Abort, ScoresExhausted, Sketch, jaccard, size_for, transcript
    from cvm_beam.transforms import (
        ApproximateUnique,
        ApproximateUniqueCombineFn,
        CalendarWindows,
        CountDistinct,
        CountFiles,
        CutoffCombineFn,
        DistinctCount,
        MergeSketches,
        WriteResults,
        WriteToDatabase,
    )
else:
    # Each name is imported on first use. Beam takes seconds, and many programs never need it.
    _WITHOUT_BEAM = {
        "Query": "query",
        "cohorts": "results.cohorts",
        "count": "results.count",
        "overlap": "results.overlap",
        "register_sql_functions": "results.sql_functions",
        "rollup": "results.rollup",
        **dict.fromkeys(("CVM1Abort", "ScoresExhausted", "Sketch"), "sketch"),
        **dict.fromkeys(("jaccard", "size_for", "transcript"), "sketch"),
    }

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if name not in _WITHOUT_BEAM:
            _quiet.import_beam()
        module = _import_module(f"cvm_beam.{_WITHOUT_BEAM.get(name, 'transforms')}")
        return globals().setdefault(name, getattr(module, name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
