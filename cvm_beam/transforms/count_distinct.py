"""CountDistinct: gather a partial for each key, window and bundle, then merge the partials."""

from collections.abc import Sequence
from typing import Any, Unpack

import apache_beam as beam
from apache_beam.transforms.trigger import TriggerFn
from apache_beam.transforms.window import GlobalWindows, WindowFn
from apache_beam.typehints.trivial_inference import key_value_types

from cvm_beam.engine.spec import CountSpec, MeasureColumns
from cvm_beam.io.fields import TIME_COLUMN, Fields
from cvm_beam.query.arguments import check_booleans, parse_error, parse_names
from cvm_beam.runners.windowing import fires_once_at_end
from cvm_beam.sketch.settings import SketchKeywords, validate_settings
from cvm_beam.transforms import by_query
from cvm_beam.transforms.io.native_reader import NativeReader
from cvm_beam.transforms.io.read_elements import read_elements
from cvm_beam.transforms.io.validation import validate_input, wait_for_validation
from cvm_beam.transforms.result import DistinctCount, Keyed, KeyedCount, KeyTupleAndCount
from cvm_beam.transforms.shuffle import gather_pairs, per_key
from cvm_beam.transforms.shuffle.gather import PipelineCount
from cvm_beam.transforms.shuffle.keys import may_mix_types
from cvm_beam.transforms.shuffle.route import count_to_pairs
from cvm_beam.transforms.state.header import StateHeader
from cvm_beam.transforms.triggering import inherit_windowing
from cvm_beam.windows.kinds import Windows
from cvm_beam.windows.window_fns import from_window_fn


class _Count(beam.PTransform):
    def __init__(
        self,
        size: int | None = None,
        error: float | str | None = None,
        **options: Unpack[SketchKeywords],
    ) -> None:
        super().__init__()
        self._settings = validate_settings(size, parse_error(error), **options)

    def default_label(self) -> str:
        return f"CountDistinct.{type(self).__name__}"

    def display_data(self) -> dict[str, Any]:
        return self._settings.display_data()

    def _count_pairs(self, pairs: beam.PCollection, key_type: Any) -> beam.PCollection:
        windowing = pairs.windowing
        gather_fn: Any = gather_pairs.EncodeEachPair
        # Other windows and triggers count elements or use their timestamps, so need each of them.
        if windowing.is_default():
            gather_fn = gather_pairs.GatherUnwindowed
        elif fires_once_at_end(windowing) and not windowing.windowfn.is_merging():
            gather_fn = gather_pairs.GatherWindowedPairs
        header = StateHeader(self._settings.options, windowing.windowfn)
        mixed_keys, is_saved = may_mix_types(key_type), per_key.is_state_saved(pairs)
        gather = beam.ParDo(gather_fn(header, mixed_keys, mixed_keys and is_saved))
        parts = pairs | "Gather" >> gather.with_output_types(tuple[key_type, bytes])
        return per_key.merge_partials(
            parts, self._settings, header, False, mixed_keys and not is_saved
        )


class CountDistinct:
    """Counts distinct values in each window, in bounded memory and with bounds.

    `ByQuery` counts as the command line does, and gives rows. `Globally`, `PerKey` and
    `ByColumns` are the lower level: they count values by their Python types, and give a
    `DistinctCount`. Each checks its arguments when the pipeline is built.

    Example:
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     count = pipeline | beam.Create(["ann", "bo", "ann"]) | CountDistinct.Globally()
        ...     _ = count | beam.Map(lambda count: print(count.estimate))
        2.0
    """

    ByQuery = by_query.ByQuery

    @beam.typehints.with_input_types(Any)
    @beam.typehints.with_output_types(DistinctCount)
    class Globally(_Count):
        """Values to one DistinctCount for each window. An empty, unwindowed input gives 0.

        Args:
            size: The maximum values kept for a key, 4096 by default. Counts up to it are exact.
            error: Instead of `size`, the maximum relative error, such as 0.01 or "1%".
            **options: `confidence` (0.95 by default), `keep_sketch`, and the options of `Sketch`.

        Example:
            >>> with beam.Pipeline("FnApiRunner") as pipeline:
            ...     count = pipeline | beam.Create([1, 1.0, "1"]) | CountDistinct.Globally()
            ...     _ = count | beam.Map(lambda count: print(count.estimate, count.exact))
            2.0 True
        """

        def expand(self, values: beam.PCollection) -> beam.PCollection:
            if values.windowing.is_default():
                header = StateHeader(self._settings.options, values.windowing.windowfn)
                gather = beam.ParDo(gather_pairs.GatherUnwindowed(header, False, False, False))
                gathered = values | "Gather" >> gather.with_output_types(tuple[None, bytes])
                empty = values.pipeline | "Nothing" >> beam.Create([(None, b"")])
                partials = (gathered, empty) | "OrNothing" >> beam.Flatten()
                counts = per_key.merge_partials(partials, self._settings, header)
            else:
                counts = self._count_pairs(values | "Key" >> beam.Map(lambda x: (None, x)), None)
            return counts | "DropKey" >> beam.Values()

    @beam.typehints.with_input_types(Keyed)
    @beam.typehints.with_output_types(KeyedCount)
    class PerKey(_Count):
        """(key, value) to (key, DistinctCount) for each key and window.

        Args:
            size: The maximum values kept for a key, 4096 by default. Counts up to it are exact.
            error: Instead of `size`, the maximum relative error, such as 0.01 or "1%".
            **options: `confidence` (0.95 by default), `keep_sketch`, and the options of `Sketch`.

        Example:
            >>> visits = [("/home", "ann"), ("/home", "bo"), ("/home", "ann")]
            >>> with beam.Pipeline("FnApiRunner") as pipeline:
            ...     counts = pipeline | beam.Create(visits) | CountDistinct.PerKey(error=0.01)
            ...     _ = counts | beam.MapTuple(lambda page, count: print(page, count.estimate))
            /home 2.0
        """

        def expand(self, pairs: beam.PCollection) -> beam.PCollection:
            return self._count_pairs(pairs, key_value_types(pairs.element_type)[0])

    @beam.typehints.with_output_types(KeyTupleAndCount)
    class ByColumns(_Count):
        """Arrow tables or batches, schema rows or dicts to (key, DistinctCount).

        Args:
            value: the column to count. With several, their rows count as tuples, and a row with
                any null is skipped. A name may be a dotted path.
            by: the key's columns. The key is a tuple, with None for a null.
            time: the column of event times; without it, each element's timestamp.
            window: the windows for those times; without it, rows stay in their element's window.
            trigger: for `window`, as in `beam.WindowInto`; by default, the input's.
            accumulation_mode: likewise.
            allowed_lateness: likewise.
            strict: fail the job if keys differ only in letter case, or spell one number two ways.
            size: The maximum values kept for a key, 4096 by default. Counts up to it are exact.
            error: Instead of `size`, the maximum relative error, such as 0.01 or "1%".
            **options: `confidence` (0.95 by default), `keep_sketch`, and the options of `Sketch`.

        Example:
            >>> import pyarrow as pa
            >>> events = pa.table({"user": ["ann", "bo", "ann"], "page": ["/", "/", "/"]})
            >>> with beam.Pipeline("FnApiRunner") as pipeline:
            ...     tables = pipeline | beam.Create([events])
            ...     counts = tables | CountDistinct.ByColumns("user", by=["page"])
            ...     _ = counts | beam.MapTuple(lambda key, count: print(key, count.estimate))
            ('/',) 2.0
        """

        def __init__(
            self,
            value: str | Sequence[str],
            by: str | Sequence[str] | None = (),
            time: str | None = None,
            window: WindowFn | None = None,
            *,
            trigger: TriggerFn | None = None,
            accumulation_mode: Any = None,
            allowed_lateness: Any = None,
            strict: bool = False,
            size: int | None = None,
            error: float | str | None = None,
            **options: Unpack[SketchKeywords],
        ) -> None:
            super().__init__(size, error, **options)
            self._value, self._by = parse_names("value", value), parse_names("by", by or ())
            if not self._value or not all((*self._value, *self._by)):
                raise ValueError("value must name at least one column, and no name may be empty")
            if not isinstance(time, str | None):
                raise TypeError(f"time must be a column name; got {time!r}")
            if not isinstance(window, WindowFn | None):
                raise TypeError(f"window must be a WindowFn, such as Sessions(60); got {window!r}")
            if window is None and (trigger or accumulation_mode or allowed_lateness):
                raise ValueError("trigger, accumulation_mode and allowed_lateness need window=")
            check_booleans(strict=strict)
            self._time, self._window, self._strict = time, window, strict
            self._firing = trigger, accumulation_mode, allowed_lateness

        def expand(self, elements: beam.PCollection) -> beam.PCollection:
            windowing, values, keys, time = elements.windowing, self._value, self._by, self._time
            if self._window is not None:
                windowing = inherit_windowing(windowing, self._window, *self._firing)
            elif time and isinstance(windowing.windowfn, GlobalWindows):
                raise ValueError("time= needs windows to assign the times to; pass window= too")
            windows = from_window_fn(windowing.windowfn)
            fields = Fields(
                (*values, *keys),
                time,
                native_types=True,
                values=values,
                keys=keys,
                windows=windows if isinstance(windows, Windows) else None,
            )
            reader = NativeReader(fields, validates=self._strict and bool(keys))
            by_timestamp = self._window is not None and time is None
            tables, _, findings = read_elements(elements, reader, by_timestamp, False, strict=True)
            measures = [MeasureColumns(tuple(reader.value_columns))]
            time_column = TIME_COLUMN if by_timestamp or time else None
            spec = CountSpec(self._settings, measures, list(reader.key_columns), time_column)
            names = {"value": ", ".join(values), "by": ", ".join(keys), "time": time or ""}
            count = PipelineCount(spec, names, windowing, emits_zero=True)
            report = None if findings is None else validate_input([findings], (), strict=True)
            return wait_for_validation(count_to_pairs(tables, count), report)
