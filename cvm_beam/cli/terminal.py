"""Messages, progress and interrupts, and the escaping of users' text for a terminal."""

import contextlib
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TextIO

from cvm_beam.cli.errors import is_debugging

_JOINERS = "\u200c\u200d"  # Part of ordinary Persian, Indic and emoji text.
PROGRESS_DELAY_SECONDS, PROGRESS_LOG_SECONDS = 1.5, 60.0
_saved_streams: list[TextIO] = []


def escape_text(text: str) -> str:
    """Escapes control and invisible characters, such as ESC and bidirectional overrides."""
    if text.isprintable():
        return text
    return "".join(
        char if char.isprintable() or char in _JOINERS else char.encode("unicode_escape").decode()
        for char in text
    )


def format_key(key: str | None) -> str:
    """Quotes a key that would be ambiguous with a null or with another key."""
    if key is None:
        return "(null)"
    label = escape_text(key.replace("\\", "\\\\"))
    is_ambiguous = key in ("", "(null)") or key != key.strip(" ") or key.startswith('"')
    return f'"{label}"' if is_ambiguous else label


def get_stderr() -> TextIO:
    """Returns the real standard error, even inside `suppress_library_output`."""
    return _saved_streams[-1] if _saved_streams else sys.stderr


def print_message(message: str) -> None:
    print(f"cvm-beam: {escape_text(message)}", file=get_stderr(), flush=True)


class _MessageHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno == logging.WARNING else ""
        print_message(prefix + record.getMessage())


@contextlib.contextmanager
def print_logs() -> Iterator[None]:
    """Prints the package's log records as messages, instead of propagating them."""
    logger, handler = logging.getLogger("cvm_beam"), _MessageHandler()
    propagate, level = logger.propagate, logger.level
    logger.propagate = False
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate


@contextlib.contextmanager
def suppress_library_output() -> Iterator[None]:
    """Discards other writes to descriptor 2, where workers print each traceback."""
    if is_debugging():
        yield
        return
    sys.stderr.flush()
    with open(os.dup(2), "w", errors="backslashreplace") as saved, open(os.devnull, "w") as null:
        _saved_streams.append(saved if get_stderr() is sys.__stderr__ else get_stderr())
        os.dup2(null.fileno(), 2)
        try:
            with contextlib.redirect_stderr(sys.__stderr__):
                yield
        finally:
            if sys.__stderr__:
                sys.__stderr__.flush()
            os.dup2(saved.fileno(), 2)
            _saved_streams.pop()


@contextlib.contextmanager
def defer_interrupts(interrupt: threading.Event) -> Iterator[None]:
    """The first SIGINT or SIGTERM only sets `interrupt`. A second raises KeyboardInterrupt."""

    def handle_signal(*_: object) -> None:
        if interrupt.is_set():
            raise KeyboardInterrupt
        interrupt.set()

    is_main_thread = threading.current_thread() is threading.main_thread()
    with contextlib.ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM) if is_main_thread else ():
            if signal.getsignal(number) != signal.SIG_IGN:
                stack.callback(signal.signal, number, signal.signal(number, handle_signal))
        yield


@contextlib.contextmanager
def show_progress(total_bytes: int) -> Iterator[None]:
    """Reports a long read: as a live line on a terminal, and otherwise once a minute."""
    from cvm_beam.io.file_reader import PROGRESS

    start_time, (start_rows, start_bytes) = time.monotonic(), PROGRESS.totals

    def format_progress() -> str:
        rows, read_bytes = PROGRESS.totals
        line = f"counting for {time.monotonic() - start_time:.0f} s"
        if rows == start_rows:  # Workers in other processes report no rows.
            return line
        share = min((read_bytes - start_bytes) / max(total_bytes, 1), 1)
        return f"{line}: {rows - start_rows:,} rows, {share:.0%} of the input read"

    done = threading.Event()
    reporter = threading.Thread(target=_report_progress, args=(format_progress, done), daemon=True)
    reporter.start()
    try:
        yield
    finally:
        done.set()
        reporter.join()


def _report_progress(format_progress: Callable[[], str], done: threading.Event) -> None:
    if not get_stderr().isatty():
        while not done.wait(PROGRESS_LOG_SECONDS):
            print_message(format_progress())
    elif not done.wait(PROGRESS_DELAY_SECONDS):
        from rich.console import Console
        from rich.live import Live

        with Live(
            console=Console(file=get_stderr(), highlight=False),
            get_renderable=format_progress,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        ):
            done.wait()
