"""Extracts the cause of a failure from the tracebacks in which runners wrap it."""

import os
import re

_EXCEPTION_LINE = re.compile(
    r"^(?:Caused by: )?([\w.]*(?:Error|Exception|Abort|Exhausted)): (.+)$", re.MULTILINE
)
_STEP_SUFFIX = re.compile(r" \[while running '.*")
_DEBUG_HINT = "set CVM_BEAM_DEBUG=1 for the traceback"
# The messages of these types are written for users. Any other needs its type name.
USER_ERROR_LINE = re.compile(r"^(cvm_beam\.[\w.]+|ValueError): ", re.MULTILINE)


def is_debugging() -> bool:
    return bool(os.environ.get("CVM_BEAM_DEBUG"))


def unwrap_error(error: BaseException) -> BaseException:
    """Beam converts a Ctrl-C, a closed pipe or a full disk inside a step to a RuntimeError."""
    if re.search(r"\bKeyboardInterrupt( \[while running|$)", str(error)):
        return KeyboardInterrupt()
    is_wrapper = type(error) in (RuntimeError, type(error.__context__))
    return error.__context__ if is_wrapper and isinstance(error.__context__, OSError) else error


def describe_error(error: BaseException) -> str:
    text, is_ours = str(error).strip(), type(error).__module__.startswith("cvm_beam.")
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if (is_ours or isinstance(error, ValueError | OSError)) and "Traceback (" not in text:
        return _STEP_SUFFIX.sub("", text)
    if callable(get_details := getattr(error, "details", None)):  # gRPC's errors have this method.
        return f"the connection to the runner failed: {get_details()} ({_DEBUG_HINT})"
    # A worker's error arrives as the text of its traceback, inside the runner's own error.
    lines = _EXCEPTION_LINE.findall(text) or [(type(error).__name__, text.partition("\n")[0])]
    name, message = max(reversed(lines), key=lambda line: bool(_STEP_SUFFIX.search(line[1])))
    message = _STEP_SUFFIX.sub("", message)
    if USER_ERROR_LINE.match(f"{name}: ") or name == "TypeError":
        return str(message)
    name = name.rpartition(".")[2]
    return f"the job failed with {name}: {message} ({_DEBUG_HINT})"
