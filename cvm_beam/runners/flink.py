"""The pipeline options that an unbounded read needs on Flink."""

from typing import Any

from apache_beam.io.filesystems import FileSystems

from cvm_beam.runners.detection import Runner, get_runner, runs_on_prism
from cvm_beam.runners.flink_options import adopt_flags

OPEN_WINDOWS = "open_windows"
"""The tag of a read's output that reports a drain, as a partition's watermark and event times.

The windows of those times that end after that watermark are incomplete.
"""

_MAX_INT64 = (1 << 63) - 1
_STREAM_DEFAULTS = {
    # Without checkpoints a job commits no offsets, and any failure loses its open windows.
    "checkpointing_interval": 10_000,
    "min_pause_between_checkpoints": 2_000,
    # A failed or cancelled job can then be resumed from its last checkpoint.
    "externalized_checkpoints_enabled": True,
    "retain_externalized_checkpoints_on_cancellation": True,
    # A step passes its watermark on only when its bundle ends. Beam's default is 1,000.
    "max_bundle_time_mills": 200,
    # Once its source has shut down, a job takes no savepoint and ignores resume delays.
    "shutdown_sources_after_idle_ms": _MAX_INT64,
}
# Flink's id for a job's first source, if the next step is chained to it.
_CHAINED_SOURCE = bytes.fromhex("cbc357ccb763df2852fee8c4fc7d55f2")
_METADATA_BYTES = 1 << 26


def streams_on_flink(pipeline: Any) -> bool:
    """A job server that can run a stream is assumed to be Flink's unless it is Prism."""
    runner = get_runner(pipeline)
    return runner is Runner.FLINK or (runner is Runner.PORTABLE and not runs_on_prism(pipeline))


def get_option(pipeline: Any, name: str) -> Any:
    """Returns the value of an option, even one that only a job server defines, or None."""
    return pipeline.options.get_all_options(retain_unknown_options=True).get(name)


def set_stream_defaults(pipeline: Any) -> None:
    """Sets the options that the user has left unset, in the pipeline's own copy of them."""
    values = adopt_flags(pipeline.options)
    values |= {name: x for name, x in _STREAM_DEFAULTS.items() if values.get(name) is None}
    # Beam gives its source no id. The one that Flink generates depends on whether the next step is
    # chained to it, which happens only at parallelism 1.
    is_serial = int(get_option(pipeline, "parallelism") or 1) <= 1
    if is_serial and not _has_chained_source(values.get("savepoint_path")):
        values.setdefault("operator_chaining", False)


def keeps_sources_running(pipeline: Any) -> bool:
    """Returns whether only a drain can end the job's input."""
    return int(get_option(pipeline, "shutdown_sources_after_idle_ms") or 0) == _MAX_INT64


def _has_chained_source(savepoint: str | None) -> bool:
    """Whether the savepoint was taken with operator chaining at parallelism 1, as version 1 was."""
    if not savepoint:
        return False
    directory = savepoint.removesuffix("_metadata").rstrip("/")
    if directory.startswith("file:"):
        directory = "/" + directory.removeprefix("file:").lstrip("/")
    try:
        with FileSystems.open(f"{directory}/_metadata") as metadata:
            return _CHAINED_SOURCE in metadata.read(_METADATA_BYTES)
    except Exception:  # Perhaps only the cluster can read it. Flink rejects a wrong guess.
        return False
