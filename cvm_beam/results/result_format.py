"""From the engine's counts to a Query's rows, in the result format."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from cvm_beam.engine import hashed_as
from cvm_beam.engine.counts import CountBatch
from cvm_beam.query import QueryPlan
from cvm_beam.results.schema import Layout, get_key_names


class ResultFormat:
    """`windowed` is as for `Selection`. `has_final` adds the column that marks early rows."""

    def __init__(self, plan: QueryPlan, windowed: bool = False, has_final: bool = False) -> None:
        self.layout = Layout(
            get_key_names(plan.keys),
            windowed or plan.windows is not None,
            plan.sketch_format,
            true_count=plan.exact,
            final=has_final,
            measure=plan.has_measures,
            level=plan.totals,
            partial_reason=plan.result_filter and plan.sketch_format,
            id_rule=plan.sketch_format and plan.ids == "text",
        )
        self.result_filter = plan.result_filter
        """The step that gathers all the rows of a window applies it to them."""
        if self.result_filter is not None:
            self.result_filter.check(self.layout.columns)
        self._definitions = pa.array(plan.definitions, pa.string())
        self._names = pa.array([measure.name for measure in plan.measures], pa.string())
        self._kinds = pa.array([",".join([plan.ids] * len(x.values)) for x in plan.measures])
        self._ids = plan.ids

    def create_table(
        self, counts: CountBatch, final: bool = True, true_counts: Sequence[int] | None = None
    ) -> pa.Table:
        cells = {}
        if self.layout.sketch_format:
            cells["sketch"], cells["hashed_as"] = counts.sketches, self._format_id_kinds(counts)
            cells["measure_definition"] = self._definitions.take(counts.measures)
            cells["partial_reason"] = pa.repeat(str(self.result_filter), counts.rows)
            if self._ids == "text":
                cells["id_rule"] = hashed_as.format_id_rules(counts.id_types)
        return self.layout.create_rows(
            counts.keys,
            (counts.estimate, counts.lower, counts.upper),
            window_start=counts.starts,
            window_end=counts.ends,
            exact=counts.exact,
            true_count=true_counts,
            final=np.full(counts.rows, final),
            measure=self._names.take(counts.measures),
            level=counts.levels,
            **cells,
        )

    def _format_id_kinds(self, counts: CountBatch) -> pa.Array:
        if self._ids != "native":
            return self._kinds.take(counts.measures)
        id_types, rows = np.unique(counts.id_types, return_inverse=True)
        return pa.array(map(hashed_as.format_kind_bits, id_types.tolist()), pa.string()).take(rows)
