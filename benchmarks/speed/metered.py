"""The bytes that the FnApiRunner receives for grouping.

`python -m benchmarks.speed.metered FILE ARGUMENT...` runs `cvm-beam` and writes them to FILE.
"""

import sys
from pathlib import Path
from typing import Any

from apache_beam.runners.portability.fn_api_runner import execution


def record_shuffle_sizes() -> list[int]:
    """From now on, the size of each piece is added to this list."""
    sizes: list[int] = []
    append = execution.GroupingBuffer.append

    def append_and_record(buffer: Any, data: bytes) -> None:
        sizes.append(len(data))
        append(buffer, data)

    execution.GroupingBuffer.append = append_and_record
    return sizes


if __name__ == "__main__":
    from cvm_beam.cli.main import main

    shuffled = record_shuffle_sizes()
    status = main(sys.argv[2:])
    Path(sys.argv[1]).write_text(str(sum(shuffled)))
    sys.exit(status)
