"""The CombineFn, its coder, the PTransforms and the windows."""

from cvm_beam.transforms.approximate_unique import ApproximateUnique, ApproximateUniqueCombineFn
from cvm_beam.transforms.by_query import CountFiles
from cvm_beam.transforms.combine_fn import CutoffCombineFn
from cvm_beam.transforms.count_distinct import CountDistinct
from cvm_beam.transforms.io.database_sink import WriteToDatabase
from cvm_beam.transforms.io.write_results import WriteResults
from cvm_beam.transforms.merge_sketches import MergeSketches
from cvm_beam.transforms.result import DistinctCount
from cvm_beam.windows.window_fns import CalendarWindows

__all__ = [
    "ApproximateUnique",
    "ApproximateUniqueCombineFn",
    "CalendarWindows",
    "CountDistinct",
    "CountFiles",
    "CutoffCombineFn",
    "DistinctCount",
    "MergeSketches",
    "WriteResults",
    "WriteToDatabase",
]
