"""The options that only Flink's job server defines, and how to read them from a command line.

Beam's Python SDK learns of them only when it submits a job. Before that it calls each one
"unparseable", and afterwards it takes no value for a switch. So we parse them ourselves.

The lists are the union of the options for Flink 1.20 and 2.1. Beam discards an option that the
job server does not define.
"""

import sys
from collections.abc import Sequence
from typing import Any

_INTEGER_OPTIONS = """
    auto_watermark_interval checkpoint_timeout_millis checkpointing_interval execution_retry_delay
    file_input_split_max_size_m_b job_check_interval_in_secs latency_tracking_interval
    max_bundle_size max_bundle_time_mills min_pause_between_checkpoints num_concurrent_checkpoints
    number_of_execution_retries shutdown_sources_after_idle_ms source_static_split_threshold_mb
    tolerable_checkpoint_failure_number
"""
_STRING_OPTIONS = """
    checkpointing_mode execution_mode_for_batch flink_conf_dir report_checkpoint_duration
    savepoint_path state_backend state_backend_factory state_backend_storage_path
"""
_SWITCHES_OFF = """
    allow_non_restored_state auto_balance_write_files_sharding_enabled disable_metrics
    enable_stable_input_drain externalized_checkpoints_enabled faster_copy
    finish_bundle_before_checkpointing force_unaligned_checkpoint_enabled object_reuse
    re_iterable_group_by_key_result retain_externalized_checkpoints_on_cancellation
    unaligned_checkpoint_enabled use_data_stream_for_batch
"""
_SWITCHES_ON = (
    "attached_mode fail_on_checkpointing_errors force_slot_sharing_group operator_chaining"
)

TYPES: dict[str, type] = {
    **dict.fromkeys(_INTEGER_OPTIONS.split(), int),
    **dict.fromkeys(_STRING_OPTIONS.split(), str),
    **dict.fromkeys(_SWITCHES_OFF.split() + _SWITCHES_ON.split(), bool),
}
# Beam turns these off when they are given with no value.
ON_BY_DEFAULT = frozenset(_SWITCHES_ON.split())


def get_option_name(flag: str) -> str | None:
    """Returns the name of the Flink option that `--NAME` stands for, if any."""
    name = flag[2:]
    return name if flag.startswith("--") and name in TYPES else None


def parse_flags(flags: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """Returns the values of Flink's options, and all the other flags."""
    values, others, tokens = {}, [], iter(flags)
    for token in tokens:
        flag, equals, text = token.partition("=")
        if (name := get_option_name(flag)) is None:
            others.append(token)
        elif TYPES[name] is bool and not equals:
            values[name] = name not in ON_BY_DEFAULT
        else:
            values[name] = _parse_value(flag, TYPES[name], text if equals else next(tokens, ""))
    return values, others


def adopt_flags(options: Any) -> dict[str, Any]:
    """Turns the Flink flags of PipelineOptions into values, and returns their own dictionary."""
    flags = sys.argv[1:] if options._flags is None else options._flags
    parsed, options._flags = parse_flags(flags)
    values: dict[str, Any] = options._all_options
    values |= {name: value for name, value in parsed.items() if values.get(name) is None}
    return values


def _parse_value(flag: str, kind: type, text: str) -> Any:
    if kind is bool:
        if text.lower() not in ("true", "false"):
            raise ValueError(f"{flag} is true or false, not {text!r}")
        return text.lower() == "true"
    if not text or text.startswith("--"):
        raise ValueError(f"{flag} needs a value")
    try:
        return kind(text)
    except ValueError:
        raise ValueError(f"{flag} must be an integer, not {text!r}") from None
