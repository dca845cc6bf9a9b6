"""Upgrades a read's saved state, or rejects it if the restoring job would give wrong counts."""

import re
import uuid
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from cvm_beam.kafka.errors import KafkaError
from cvm_beam.kafka.options import ReadOptions
from cvm_beam.kafka.plan import Plan, get_partial_end
from cvm_beam.kafka.portable.restrictions import Progress
from cvm_beam.kafka.reading.resume import format_windows
from cvm_beam.kafka.reading.slice_index import UNKNOWN_OFFSET
from cvm_beam.kafka.watermark import PartitionClock
from cvm_beam.query import Query, get_plan
from cvm_beam.runners import detection, flink
from cvm_beam.runners.live.feed import MAX_WATERMARK, MIN_WATERMARK
from cvm_beam.runners.window_names import RESTART_HINT
from cvm_beam.transforms.state.header import StateHeader, describe_query
from cvm_beam.windows.iso_format import format_iso
from cvm_beam.windows.window_fns import to_window_fn

_VERSION = 4


@dataclass(frozen=True)
class JobContext:
    """How the runner treats one read.

    Attributes:
        shares_watermark: Whether partitions must report the lowest watermark of their process.
        on_flink: Whether it is an unbounded read on Flink.
        detects_drains: Whether a poll that ignores its resume delay can only mean a drain.
        restores: Whether it is known to start from saved state, which has its own Plan.
        drops_state: Whether the runner may discard saved state that matches no step.
        header: The settings of the count that follows the read, if the read has a query.
        planned_closed: The `closed` of the Plan that was made at launch, if one was.
        legacy_ids_before: Events before this time keep id rule 1, by the group's resume state.
        launched_at: The wall clock at launch, in microseconds.
        read_id: Distinguishes reads that share a worker process.
    """

    shares_watermark: bool = True
    on_flink: bool = False
    detects_drains: bool = False
    restores: bool = False
    drops_state: bool = False
    header: StateHeader | None = None
    planned_closed: int | None = None
    legacy_ids_before: int = MIN_WATERMARK
    launched_at: int = 0
    read_id: str = field(default_factory=lambda: uuid.uuid4().hex)


def prepare_job(pipeline: Any, options: ReadOptions, query: Query | None = None) -> JobContext:
    """Also sets the pipeline options that the runner needs for this read."""
    header, now = None, options.clock.now()
    if query is not None:
        plan = get_plan(query)
        window = None if plan.windows is None else to_window_fn(plan.windows)
        header = StateHeader(plan.settings.options, window, describe_query(plan))
    if detection.is_dataflow(pipeline):
        restores = not options.bounded and bool(flink.get_option(pipeline, "update"))
        return JobContext(shares_watermark=False, restores=restores, header=header, launched_at=now)
    if options.bounded or not flink.streams_on_flink(pipeline):
        return JobContext(header=header)
    flink.set_stream_defaults(pipeline)
    restores = bool(flink.get_option(pipeline, "savepoint_path"))
    return JobContext(
        on_flink=True,
        detects_drains=flink.keeps_sources_running(pipeline),
        restores=restores,
        drops_state=restores and bool(flink.get_option(pipeline, "allow_non_restored_state")),
        header=header,
        launched_at=now,
    )


def start_poll(
    state: Progress, topics: set[str], options: ReadOptions, job: JobContext
) -> Progress:
    """Validates a restriction's state against the job, and returns it with the job's settings.

    This fails before a record is read. The counting state is only checked when its window fires,
    by when other windows may have been written. Version 1 state records no settings, but it
    still names the `topics` that it was reading.
    """
    settings = _get_fixed_settings(options)
    if state.header and job.header is not None:
        job.header.unwrap(state.header)
    for name, saved in state.settings:
        if (current := settings.get(name, saved)) != saved:
            if name == "windows":
                saved, current = (f"windows of {format_windows(x)}" for x in (saved, current))
            raise _create_change_error(saved, current)
    pattern = options.pattern or "|".join(map(re.escape, options.topics))
    if not all(re.fullmatch(pattern, topic) for topic in topics):
        raise _create_change_error(_format_topics(topics), settings["topics"])
    if state.poll_count:
        state = _upgrade(state, options, job)
    else:
        state = state._replace(
            legacy_ids_before=max(state.legacy_ids_before, job.legacy_ids_before)
        )
    return state._replace(
        poll_count=state.poll_count + 1,
        settings=tuple(settings.items()),
        header=job.header.prefix if job.header else b"",
        lateness=options.lateness,
        version=_VERSION,
    )


def _upgrade(state: Progress, options: ReadOptions, job: JobContext) -> Progress:
    """The windows that may be in the saved state keep their id rule and their allowed lateness.

    The runner has already set the timers that delete those windows. They are identified by the
    launch time, on which all partitions agree.
    """
    bounds = options.bounds
    saved_until = bounds.get_last_end(job.launched_at) if bounds else MAX_WATERMARK
    if options.lateness > state.lateness:
        limits = *state.lateness_limits, (state.lateness, saved_until)
        state = state._replace(lateness_limits=limits)
    if state.version < _VERSION:
        # Where each window overlaps the next, one of them would hash an id by both rules.
        is_chained = bounds is not None and bounds.is_chained
        state = state._replace(legacy_ids_before=MAX_WATERMARK if is_chained else saved_until)
        if bounds and state.clock and (times := PartitionClock.from_saved(state.clock).recent):
            # That version did not record where each window's records begin.
            last_end = bounds.get_last_end(min(max(times), job.launched_at))
            slice_offsets = tuple((time, UNKNOWN_OFFSET) for time in sorted(set(times)))
            state = state._replace(untracked_until=last_end, slice_offsets=slice_offsets)
    return state


def check_no_topic_added(topics: set[str], options: ReadOptions) -> None:
    """An added topic's old records would be missing from the windows already written."""
    if topics and not topics >= set(options.topics):
        raise _create_change_error(_format_topics(topics), _format_topics(options.topics))


def check_partial_windows(
    plan: Plan, watermark: int, options: ReadOptions, job: JobContext
) -> None:
    """Fails unless the job omits the same sliding windows as this plan, which may be saved.

    The filter that omits them is fixed at launch, when a saved plan is not visible. This does
    not rely on `job.restores`, since a launcher may restore a job without telling the program.
    """
    bounds = options.bounds
    if bounds is None or not bounds.overlaps:
        return
    partial_end = get_partial_end(options)
    omitted_until = partial_end if job.planned_closed is None else job.planned_closed
    # A window that the read has only just passed may not have fired yet.
    expired = watermark - options.lateness
    if omitted_until > max(plan.closed, partial_end):
        raise KafkaError(
            "this job has saved state, but was planned as a new one, so it would omit sliding "
            "windows that the state holds; give the program itself --update or --savepoint_path"
        )
    if omitted_until > max(plan.closed, expired - bounds.longest):
        cause = "this job's start is later than the saved state's, so it would omit whole windows"
    elif plan.closed > max(expired, omitted_until):
        cause = "the saved state holds partial windows, which began before the read did"
    else:
        return
    if plan.closed == MIN_WATERMARK:
        raise KafkaError(f"{cause}; restore it with no start")
    start = format_iso(bounds.get_first_start(plan.closed))
    raise KafkaError(f"{cause}; restore it with the start {start}, which moves no offset")


def _get_fixed_settings(options: ReadOptions) -> dict[str, str]:
    """Returns the settings that a restore cannot change. Saved state holds this exact text."""
    field, pattern = options.time_field, options.pattern
    fixed = {
        "topics": _format_topics(options.topics) if pattern is None else f"the pattern {pattern!r}",
        "time": "the records' timestamps" if field is None else f"the time field {field!r}",
    }
    return fixed if options.bounds is None else fixed | {"windows": options.bounds.name}


def _create_change_error(saved: str, current: str) -> KafkaError:
    return KafkaError(
        f"the saved state was read with {saved}, but this job has {current}, so its counts would "
        f"be wrong. {RESTART_HINT}"
    )


def _format_topics(topics: Iterable[str]) -> str:
    names = sorted(topics)
    return f"the topic{'s' * (len(names) > 1)} {', '.join(map(repr, names))}"
