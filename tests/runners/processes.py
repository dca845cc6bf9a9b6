"""Pipelines as users run them: each in a process of its own."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
ON_LOOPBACK = ROOT / "deploy" / "flink" / "local" / "on_loopback.py"
JOB_TIMEOUT_SECONDS = 500  # seconds for a whole job
TIMEOUT_SECONDS = 400  # and for a running one to do the next thing


def require(*programs):
    if missing := [program for program in programs if not shutil.which(program)]:
        reason = f"needs {' and '.join(missing)}; see docs/flink.md"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def _read_if_exists(path):
    with suppress(FileNotFoundError, ProcessLookupError):
        return path.read_text()
    return ""


class Process:
    def __init__(self, command, log, **options):
        self._log = log
        self._process = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
            **options,
        )

    @property
    def pid(self):
        return self._process.pid

    @property
    def output(self):
        size = os.fstat(self._log.fileno()).st_size
        return os.pread(self._log.fileno(), size, 0).decode(errors="replace")

    def list_children(self):
        """The ids of the processes that it has started, such as Python workers."""
        lists = Path(f"/proc/{self.pid}/task").glob("*/children")
        return [int(pid) for path in lists for pid in _read_if_exists(path).split()]

    def wait(self):
        try:
            return self._process.wait(JOB_TIMEOUT_SECONDS)
        except subprocess.TimeoutExpired:
            pytest.fail(f"still running after {JOB_TIMEOUT_SECONDS} s:\n{self.output[-6000:]}")

    def succeed(self):
        assert self.wait() == 0, self.output[-6000:]
        return self.output

    def check_running(self):
        assert self._process.poll() is None, self.output[-6000:]

    def kill(self):
        """Ends it and its children, such as Prism and worker processes."""
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()


@contextmanager
def start_process(*command, cwd=ROOT, **options):
    with tempfile.TemporaryFile("a+b") as log:
        process = Process(command, log, cwd=cwd, **options)
        try:
            yield process
        finally:
            process.kill()


def python(*arguments, **options):
    return start_process(sys.executable, ON_LOOPBACK, *arguments, **options)


def run_python(*arguments, **options):
    with python(*arguments, **options) as process:
        return process.succeed()
