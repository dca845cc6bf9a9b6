"""Declares to the runner the windows that elements are already in."""

from functools import lru_cache
from typing import Any

import apache_beam as beam
from apache_beam.transforms.trigger import DefaultTrigger
from apache_beam.transforms.window import GlobalWindows, TimestampCombiner
from apache_beam.utils.windowed_value import WindowedValue

from cvm_beam.windows.window_fns import create_interval_window

GLOBAL = beam.Windowing(GlobalWindows())
GLOBAL_START = GlobalWindows.windowed_value(None)
GLOBAL_END = GlobalWindows.windowed_value_at_end_of_window(None)


class WindowingParDo(beam.ParDo):
    """A ParDo whose output is in `windowing`'s windows already. WindowInto would assign anew."""

    def __init__(self, fn: Any, windowing: beam.Windowing, output_type: Any, *args: Any) -> None:
        super().__init__(fn, *args)
        self._output_windowing = windowing
        self.with_output_types(output_type)

    def get_windowing(self, inputs: Any) -> beam.Windowing:
        return self._output_windowing


def fires_once_at_end(windowing: beam.Windowing) -> bool:
    """Whether, late data aside, results depend on nothing but each element's window."""
    is_at_end = windowing.timestamp_combiner == TimestampCombiner.OUTPUT_AT_EOW
    return bool(is_at_end and windowing.triggerfn == DefaultTrigger())


def get_window_end(window: Any) -> WindowedValue:
    """`.with_value(x)` puts x in the window, at an instant no earlier than any of its inputs."""
    return WindowedValue(None, window.max_timestamp(), (window,))


@lru_cache(maxsize=1 << 12)  # A Beam timestamp takes microseconds to create.
def get_interval_end(start_micros: int, end_micros: int) -> WindowedValue:
    return get_window_end(create_interval_window(start_micros, end_micros))


def create_output(value: Any, context: WindowedValue, pane: Any) -> WindowedValue:
    """Returns the value with the timestamp and the windows of `context`, in this pane."""
    return WindowedValue(value, context.timestamp, context.windows, pane)
