"""From the tables that readers give for a Query to the columns that a SketchTable counts."""

from collections import Counter
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.engine import hashed_as
from cvm_beam.engine.keys import TEXT_TYPES
from cvm_beam.engine.spec import CountSpec, MeasureColumns
from cvm_beam.engine.statistics import RowStatistics
from cvm_beam.io.fields import TIME_COLUMN, Fields
from cvm_beam.io.normalization import format_keys, is_dictionary_text
from cvm_beam.query import QueryPlan
from cvm_beam.sketch.hashing.columns import normalize_layout
from cvm_beam.windows.axes import Calendar

ELEMENT_COLUMN = "__cvm_beam_element__"
"""In a pipeline, the index of the element that each row came from. `select` passes it through."""

_SAMPLED_TIMES = 100

type _Mask = pa.Array | pa.ChunkedArray | None  # None stands for every row.


class Selected(NamedTuple):
    table: pa.Table
    statistics: RowStatistics


class Selection:
    """Applies a query's conditions, and accounts for every row.

    The spec names each column by its role, such as `key0`, because one input column can be both
    a typed value and a text key. `windowed` says that rows are in windows although the query has
    none, as a pipeline's elements may be.
    """

    def __init__(
        self, plan: QueryPlan, time_column: str = TIME_COLUMN, windowed: bool = False
    ) -> None:
        self._measures, self._where = plan.measures, plan.where
        self._value_roles = {name: f"value{index}" for index, name in enumerate(plan.values)}
        self._key_roles = {name: f"key{index}" for index, name in enumerate(plan.keys)}
        self._time_column = None if plan.windows is None else time_column
        zones = {plan.fields.timezone or "UTC", "UTC"} if plan.sketch_format else ()
        self._calendars = [Calendar("day", zone) for zone in zones]
        # As in SQL, a count with no keys or windows has its row even if the filter leaves nothing.
        # There, the filter becomes part of each measure's mask instead of dropping rows.
        self._drops_rows = bool(plan.keys or windowed or plan.windows)
        masks_all = plan.where is not None and not self._drops_rows
        # Only the rows say what native ids are hashed as, and whether the id rule changed text ids.
        self._has_native_ids = plan.ids == "native"
        records_id_types = plan.ids != "integer" and plan.sketch_format is not None
        self.spec = CountSpec(
            plan.settings,
            measures=[
                MeasureColumns(
                    tuple(self._value_roles[name] for name in measure.values),
                    f"mask{index}" if masks_all or measure.condition else None,
                    f"id_types{index}" if records_id_types else None,
                )
                for index, measure in enumerate(plan.measures)
            ],
            by=list(self._key_roles.values()),
            time=self._time_column and "time",
            windows=plan.windows,
            totals=plan.totals,
            integers_as_text=plan.ids == "text",
        )

    @property
    def measure_names(self) -> list[str]:
        """As the statistics have them. A plain `value` is named after its columns."""
        return [measure.name or ",".join(measure.values) for measure in self._measures]

    def create_statistics(self) -> RowStatistics:
        return RowStatistics(measures={name: Counter() for name in self.measure_names})

    def select(self, table: pa.Table) -> Selected:
        columns = {role: table[name] for name, role in self._value_roles.items()}
        columns |= {role: format_keys(table[name]) for name, role in self._key_roles.items()}
        if self._time_column is not None:
            columns["time"] = table[self._time_column]
        if ELEMENT_COLUMN in table.column_names:
            columns[ELEMENT_COLUMN] = table[ELEMENT_COLUMN]
        passes = None if self._where is None else self._where.mask(table)
        passed = _count_true(passes, len(table))
        statistics = RowStatistics(rows=len(table), filtered=len(table) - passed)
        measures = zip(self.measure_names, self._measures, self.spec.measures, strict=True)
        for name, measure, (roles, mask_role, id_types_role) in measures:
            matches = _and_masks(passes, measure.condition and measure.condition.mask(table))
            if mask_role is not None:
                columns[mask_role] = matches
            if id_types_role is not None:
                if self._has_native_ids:
                    bits = hashed_as.get_kind_bits([columns[role] for role in roles])
                else:
                    changed = [table[Fields.get_changed_column(x)] for x in measure.values]
                    bits = hashed_as.get_rule_bits(changed)
                columns[id_types_role] = bits if matches is None else bits * np.asarray(matches)
            has_id = reduce(_and_masks, (_is_not_null(columns[role]) for role in roles))
            matched = _count_true(matches, len(table))
            counted = _count_true(_and_masks(matches, has_id), len(table))
            statistics.measures[name] = Counter(
                counted=counted, null=matched - counted, unmatched=passed - matched
            )
        selected = pa.table({role: _cast_view(column) for role, column in columns.items()})
        if self._drops_rows and passed < len(table):
            selected = selected.filter(passes)
        statistics.null_keys.update({k: selected[x].null_count for k, x in self._key_roles.items()})
        if self._time_column is not None and len(selected):
            times = pc.min_max(selected["time"])
            statistics.first_time, statistics.last_time = times["min"].value, times["max"].value
            for days in self._calendars:
                statistics.day_counts |= _count_median_day(selected["time"], days)
        return Selected(selected, statistics)


def _count_median_day(column: pa.ChunkedArray, days: Calendar) -> Counter[int]:
    times = column.cast(pa.int64()).to_numpy()
    day = days.get_number_at(int(np.median(times[:: len(times) // _SAMPLED_TIMES + 1])))
    is_in_day = (times >= days.get_start(day)) & (times < days.get_start(day + 1))
    return Counter({days.get_start(day): int(np.count_nonzero(is_in_day))})


def _and_masks(first: _Mask, second: _Mask) -> _Mask:
    if first is None or second is None:
        return second if first is None else first
    return pc.and_(first, second)


def _count_true(mask: _Mask, rows: int) -> int:
    return rows if mask is None else int(pc.sum(mask, min_count=0).as_py())


def _is_not_null(column: pa.ChunkedArray) -> _Mask:
    if column.type in TEXT_TYPES or pa.types.is_integer(column.type) or is_dictionary_text(column):
        return pc.is_valid(column) if column.null_count else None
    # Among native ids, a NaN or a null inside a union is no id either.
    return pa.array(hashed_as.get_kind_bits([column]) != 0)


def _cast_view(column: Any) -> Any:
    """Arrow can neither filter nor take from a column of views."""
    is_view = getattr(column, "type", None) in (pa.string_view(), pa.binary_view())
    return normalize_layout(column.combine_chunks()) if is_view else column
