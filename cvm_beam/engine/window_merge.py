"""Merges slices of time into sessions and overlapping windows, in batch jobs and streams."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvm_beam.engine.group_index import group_rows
from cvm_beam.engine.groups import Groups, concatenate_columns, merge_groups, reduce_groups
from cvm_beam.sketch.arrays import Int64s
from cvm_beam.sketch.kernels import grouping
from cvm_beam.sketch.options import Options


class Sessions(NamedTuple):
    """The sessions of some parts, whose rows are numbered consecutively.

    Attributes:
        targets: For each row, the index of its session.
        first_rows: For each session, the row that has its first event.
        starts: For each session, in ascending order.
        ends: For each session.
    """

    targets: Int64s
    first_rows: Int64s
    starts: Int64s
    ends: Int64s


def find_sessions(parts: Sequence[Groups], gap: int) -> Sessions:
    """Each group's events must lie within one session. As in Beam, touching sessions stay apart."""
    keys, examples = group_rows(concatenate_columns([part.partition_key for part in parts]))
    event_times = [part.event_times for part in parts if part.event_times is not None]
    starts = np.concatenate([times[:, 0] for times in event_times])
    ends = np.concatenate([times[:, 1] for times in event_times])
    ends += gap
    targets, first_rows, session_ends = (np.empty(len(keys), np.int64) for _ in range(3))
    open_sessions = np.full(len(examples), -1)
    count = grouping.assign_sessions(
        starts.argsort(), keys, starts, ends, open_sessions, targets, first_rows, session_ends
    )
    return Sessions(targets, first_rows[:count], starts[first_rows[:count]], session_ends[:count])


def merge_sessions(parts: Sequence[Groups], gap: int, options: Options) -> Groups:
    """Returns a group for each key and session."""
    sessions = find_sessions(parts, gap)
    # The session's start and end replace the slice and the event times, so those are not merged.
    untimed = [
        part._replace(slices=np.broadcast_to(np.int64(0), part.rows), event_times=None)
        for part in parts
    ]
    merged = reduce_groups(untimed, sessions.targets, sessions.first_rows, options)
    return merged.with_windows(sessions.starts, sessions.ends)


def merge_window_ranges(groups: Groups, firsts: Int64s, lasts: Int64s, options: Options) -> Groups:
    """Merges each group into the windows numbered from its `first` to its `last`, inclusive.

    Returns a group for each key and window, with the window's number as its slice.

    Any range is the union of two ranges whose length is a power of two. Halving those until each
    is one window, and merging equal ranges at each step, costs a window only a few merges however
    many slices it has.
    """
    powers = np.frexp(lasts - firsts + 1)[1] - 1
    parts: list[Groups] = []
    for power in range(int(powers.max()), -1, -1):
        length = 1 << power
        parts += [part._replace(slices=part.slices + length) for part in parts]
        entering = np.flatnonzero(powers == power)
        needing_two = entering[lasts[entering] - firsts[entering] >= length]
        for rows, starts in ((entering, firsts), (needing_two, lasts - length + 1)):
            if len(rows):
                parts.append(groups.take(rows)._replace(slices=starts[rows]))
        parts = [merge_groups(parts, options)]
    return parts[0]
