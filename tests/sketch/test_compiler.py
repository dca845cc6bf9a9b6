"""The kernels' cache, and their tests with bounds checks."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from cvm_beam.sketch import kernels
from cvm_beam.sketch.kernels import murmur

EXAMPLE = """
import sys
import numpy as np
from numpy.typing import NDArray
from compiler import kernel

@kernel
def get_item(items: NDArray[np.int64], index: int) -> int:
    return items[index]

print(get_item(np.arange(5) * 2, int(sys.argv[1])), "numba" in sys.modules)
"""


@pytest.fixture
def start_example(tmp_path):
    """Starts a program with one kernel, beside a copy of the compiler that has an empty cache."""
    shutil.copy(Path(kernels.__file__).with_name("compiler.py"), tmp_path)
    (tmp_path / "example.py").write_text(EXAMPLE)

    def start(index=3, **environment):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "user")} | environment
        command = [sys.executable, tmp_path / "example.py", str(index)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        return subprocess.Popen(command, env=environment, text=True, **pipes)

    return start


def read_output(process):
    return process.communicate()[0].strip()


@pytest.mark.exhaustive
def test_concurrent_processes_fill_the_cache_and_later_ones_skip_numba(start_example):
    processes = [start_example(), start_example()]
    assert [read_output(process)[:2] for process in processes] == ["6 ", "6 "]
    assert read_output(start_example()) == "6 False"


@pytest.mark.exhaustive
def test_an_unwritable_or_corrupt_cache_only_costs_a_compilation(start_example, tmp_path):
    (tmp_path / "__pycache__").touch()  # Unlike a permission, this stops root too.
    assert read_output(start_example(XDG_CACHE_HOME=str(tmp_path / "__pycache__"))) == "6 True"
    assert [read_output(start_example()) for _ in range(2)] == ["6 True", "6 False"]
    (cached,) = (tmp_path / "user").glob("*/*.o")
    cached.write_bytes(cached.read_bytes()[:-9])
    assert read_output(start_example()) == "6 True"


def test_an_array_of_another_type_or_layout_is_refused():
    for integers in (np.arange(4, dtype=np.int32), np.arange(8)[::2]):
        with pytest.raises(TypeError, match="contiguous array of int64"):
            murmur.hash_decimal_text(integers, 0, np.empty(4, np.uint64))


@pytest.mark.exhaustive
def test_no_kernel_indexes_out_of_bounds(start_example):
    assert "IndexError" in read_output(start_example(5, NUMBA_BOUNDSCHECK="1"))
    tests = [
        "tests/sketch/test_column.py",
        "tests/sketch/compact/test_format.py::test_invalid_contents_raise_despite_a_valid_checksum",
        "tests/sketch/hashing/test_values.py::test_strings_up_to_each_length",
        "tests/engine/test_group_index.py",
        "tests/engine/test_sketch_table.py",
        "tests/io/files/test_csv_tokenizer.py",
    ]
    finished = subprocess.run(
        [sys.executable, "-m", "pytest", "-qx", "-m", "not exhaustive", *tests],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"NUMBA_BOUNDSCHECK": "1"},
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stdout
