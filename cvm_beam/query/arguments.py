"""Parsers for the arguments that a Query shares with the functions on stored results."""

from collections.abc import Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from cvm_beam.windows.kinds import SessionGap, Windows
from cvm_beam.windows.lengths import Length, create_growing_windows, create_windows

if TYPE_CHECKING:
    from apache_beam.transforms.window import WindowFn


def check_booleans(**arguments: Any) -> None:
    """Any text is true to Python, so "false" from a template would switch an argument on."""
    for name, given in arguments.items():
        if given not in (True, False, None):
            raise TypeError(f"{name} must be True or False, not {given!r}")


def parse_names(argument: str, given: Any) -> tuple[str, ...]:
    """One name or several, as a tuple."""
    names = (given,) if isinstance(given, str) else () if given is None else given
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} must be a column name or a list of them; got {given!r}")
    return tuple(names)


def resolve_sketch_format(
    keep_sketch: bool, sketch_format: str | None, compact: bool
) -> str | None:
    """How the rows' sketches are written, or None if they are not kept."""
    if sketch_format not in (None, "cvm", "theta"):
        raise ValueError(
            f"--sketch-format (sketch_format=) must be cvm or theta, not {sketch_format!r}"
        )
    if sketch_format == "theta" and compact:
        raise ValueError("a Theta sketch needs whole hashes; drop --compact (compact=)")
    return sketch_format or ("cvm" if keep_sketch else None)


def parse_windows(
    window: Length | WindowFn | None,
    every: Length | None,
    timezone: str | None,
    cumulative: bool = False,
    week_start: str | None = None,
    utc_aligned: bool = False,
) -> Windows | SessionGap | None:
    """As `create_windows`, but `window` may be a WindowFn too."""
    if window is None or isinstance(window, str | int | float | timedelta):
        parse = create_growing_windows if cumulative else create_windows
        return parse(window, every, timezone, week_start, utc_aligned)
    from cvm_beam.windows.window_fns import parse_window_fn

    if every is not None or cumulative:
        raise ValueError("every= and cumulative= cannot slide a WindowFn; give a length")
    if week_start is not None:
        raise ValueError("week_start= cannot change a WindowFn; give the window as a length")
    return parse_window_fn(window)


def parse_error(error: float | str | None) -> float | None:
    """Parses a relative error such as 0.01, "0.01" or "1%"."""
    if not isinstance(error, str):
        return error
    try:
        return float(error[:-1]) / 100 if error.endswith("%") else float(error)
    except ValueError:
        raise ValueError(f"--error (error=) must be such as 0.01 or 1%; got {error!r}") from None
