"""Selects the command, and converts its failures to one line and an exit status."""

import argparse
import atexit
import contextlib
import ctypes
import gc
import importlib
import logging
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NoReturn

from cvm_beam.cli.errors import describe_error, is_debugging, unwrap_error
from cvm_beam.cli.terminal import print_logs, print_message

COMMANDS = {
    "count": "count distinct values in files",
    "stream": "count distinct values in a Kafka topic, window by window",
    "describe": "show how files are read, and each column's type, nulls and distinct count",
    "rollup": "merge stored sketches into coarser windows and fewer keys",
    "overlap": "compare stored windows or groups: values in both, new and gone",
    "cohorts": "compute retention from stored sketches, by the window of each id's first event",
    "inspect": "show the properties of stored sketches",
    "size": "show the sketch size needed for an error and a confidence",
}
_LIBRARIES = ("apache-beam", "pyarrow", "numpy", "duckdb", "kafka-python", "confluent-kafka")
REFUSED, INTERRUPTED, BROKEN_PIPE = 2, 130, 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see `{self.prog} --help`)")


_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # From malloc.h.


def run_and_exit() -> None:
    """Exits once the threads and the exit handlers have finished, without finalizing modules."""
    status = 1

    @atexit.register  # Handlers run in reverse order of registration.
    def exit_process() -> None:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(status)

    status = main()


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status. Without `argv`, the command also configures the process."""
    if not is_debugging():
        # A root handler keeps Beam from adding its own. Beam logs until the interpreter exits.
        logging.basicConfig(handlers=[logging.NullHandler()])
    try:
        with print_logs():
            _run_command(sys.argv[1:] if argv is None else argv, owns_process=argv is None)
        sys.stdout.flush()
        return 0
    except SystemExit as stop:  # argparse, after --help
        return stop.code if isinstance(stop.code, int) else REFUSED
    except (KeyboardInterrupt, Exception) as error:
        if isinstance(cause := unwrap_error(error), KeyboardInterrupt):
            print_message("interrupted")
            return INTERRUPTED
        if isinstance(cause, BrokenPipeError):
            # Python flushes standard output again at exit, which would raise again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return BROKEN_PIPE
        if is_debugging():
            raise
        print_message(f"error: {describe_error(cause)}")
        return REFUSED


def _run_command(argv: Sequence[str], owns_process: bool) -> None:
    if argv and argv[0] == "--version":
        return _print_versions()
    name = argv[0] if argv and argv[0] in COMMANDS else _create_parser().parse_args(argv[:1]).name
    with _configure_process() if owns_process else contextlib.nullcontext():
        from cvm_beam.cli.arguments import parse_arguments

        command = importlib.import_module(f"cvm_beam.cli.commands.{name}")
    parser = _Parser(prog=f"cvm-beam {name}", description=COMMANDS[name], allow_abbrev=False)
    command.run(parse_arguments(parser, command.FLAGS, argv[1:], name in ("count", "stream")))


def _create_parser() -> argparse.ArgumentParser:
    description = "Count distinct values per key and window, with error bounds."
    parser = _Parser(prog="cvm-beam", description=description, allow_abbrev=False)
    parser.add_argument("--version", action="store_true", help="show the versions for a bug report")
    commands = parser.add_subparsers(dest="name", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


def _print_versions() -> None:
    import platform
    from importlib import metadata

    print("cvm-beam", metadata.version("cvm-beam"))
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    for name in _LIBRARIES:
        distribution = next(iter(metadata.distributions(name=name)), None)
        print(name, distribution.version if distribution else "is not installed")


@contextlib.contextmanager
def _configure_process() -> Iterator[None]:
    """Encloses the command's imports, which are most of a small count's time."""
    # SIGTERM unwinds the stack as Ctrl-C does, which removes temporary files.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Idle BLAS threads spin.
    gc.disable()
    # A count's larger arrays are long-lived, while a stream frees a fetch of 8 MiB at a time.
    _reuse_freed_memory((12 if sys.argv[1:2] == ["stream"] else 4) << 20)
    import pyarrow as pa

    # Arrow tries once to import pandas, and this fails that attempt. Native ids are exempt: they
    # may be times with nanoseconds, which Arrow converts only through pandas.
    if "--ids=native" not in sys.argv and ("--ids", "native") not in pairwise(sys.argv):
        sys.meta_path.insert(0, finder := _PandasBlocker())
        pa.array([])
        sys.meta_path.remove(finder)
    yield
    gc.freeze()
    gc.set_threshold(50_000)
    gc.enable()


def _reuse_freed_memory(max_block_bytes: int) -> None:
    """Makes glibc reuse blocks up to this size. Otherwise each batch faults in fresh pages."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_M_MMAP_THRESHOLD, max_block_bytes)
        libc.mallopt(_M_TRIM_THRESHOLD, 8 * max_block_bytes)


class _PandasBlocker:
    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name, name=name)
