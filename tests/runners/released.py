"""The code of earlier releases, for tests and benchmarks that run it beside today's."""

import subprocess
from pathlib import Path

# The last commit that wrote each version of the stored formats.
VERSION_1, VERSION_2, VERSION_3 = "69d889c", "e2daae4", "f505a98"


def check_out(directory, commit=VERSION_1):
    """Returns the directory. Raises CalledProcessError in a copy without the history."""
    archive = ["git", "archive", commit, "cvm_beam", "pipelines"]
    files = subprocess.check_output(archive, cwd=Path(__file__).resolve().parents[2])
    directory.mkdir(parents=True, exist_ok=True)
    subprocess.run(["tar", "-x", "-C", directory], input=files, check=True)
    return directory
