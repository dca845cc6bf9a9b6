"""The last release as a contender, taken from the repository's history."""

import compileall
import sys
from pathlib import Path

from benchmarks.speed.data import DATA_DIRECTORY, write_once
from tests.runners.released import check_out

_COMMIT = "f505a98"  # 0.3.0
LAST_RELEASE = "cvm-beam 0.3.0"


def get_last_release_command() -> list[str]:
    """The start of a command that runs Python with that release in place of this checkout."""

    def write(directory: Path) -> None:
        compileall.compile_dir(check_out(directory, _COMMIT), quiet=1)

    directory = write_once(DATA_DIRECTORY / f"release-{_COMMIT}", write)
    return ["env", f"PYTHONPATH={directory}", sys.executable, "-P"]
