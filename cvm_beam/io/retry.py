"""Retries through an outage of a server, with backoff, periodic warnings and a timeout."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator

DEFAULT_TIMEOUT_SECONDS = 300
_WARNING_INTERVAL_SECONDS = 20
_BACKOFF_STEP_SECONDS, _MAX_BACKOFF_SECONDS = 0.1, 1
_LOG = logging.getLogger(__name__)


class Retrier:
    """Tracks one server's outage, which lasts from a transient error until the next success.

    The first retry is immediate and silent, since the server may only have closed an idle
    connection.

    Args:
        transient_error: The exception type that is retried.
        fatal_error: Creates the exception that is raised once an outage exceeds `timeout_seconds`.
        is_stopping: Polled before each retry. If it returns true, KeyboardInterrupt is raised.
        monotonic, sleep: Replacements for the functions of `time`.
    """

    def __init__(
        self,
        transient_error: type[Exception],
        fatal_error: Callable[[str], Exception],
        timeout_seconds: float = DEFAULT_TIMEOUT_SECONDS,
        is_stopping: Callable[[], bool] = lambda: False,
        monotonic: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        self._transient_error, self._fatal_error = transient_error, fatal_error
        self._timeout_seconds, self._is_stopping = timeout_seconds, is_stopping
        self._monotonic, self._sleep = monotonic, sleep
        self._deadline: float | None = None
        self._next_warning, self._backoff_seconds = float("-inf"), 0.0

    @property
    def is_in_outage(self) -> bool:
        return self._deadline is not None

    def call[Result](self, operation: Callable[[], Result]) -> Result:
        """Repeats `operation` until it returns."""
        while True:
            with self.attempt():
                return operation()

    @contextlib.contextmanager
    def attempt(self) -> Iterator[None]:
        """One attempt in the caller's own loop: suppresses a transient error, after the backoff."""
        try:
            yield
        except self._transient_error as error:
            self.record_failure(error)
        else:
            self._deadline = None

    def record_failure(self, error: Exception) -> None:
        """Sleeps for the backoff, or raises the fatal error if the timeout has expired."""
        now, timeout = self._monotonic(), self._timeout_seconds
        if (deadline := self._deadline) is None:
            self._deadline, self._backoff_seconds = now + timeout, 0
        elif now >= deadline:
            raise self._fatal_error(f"gave up after {timeout:g} s: {error}") from None
        elif now >= self._next_warning:
            self._next_warning = now + _WARNING_INTERVAL_SECONDS
            _LOG.warning("%s; retrying for up to %g s", error, timeout)
        if self._is_stopping():
            raise KeyboardInterrupt
        self._sleep(backoff := self._backoff_seconds)
        self._backoff_seconds = min(2 * backoff + _BACKOFF_STEP_SECONDS, _MAX_BACKOFF_SECONDS)
