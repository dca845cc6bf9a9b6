import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pytest

from cvm_beam import Sketch
from tests.sketch.strategies import build_sketch

NUMBERS = np.random.default_rng(0).integers(0, 400_000, 600_000)
COLUMNS = {"integers": NUMBERS, "strings": pa.array(NUMBERS).cast(pa.string())}


@pytest.fixture(autouse=True)
def set_four_cores():
    before = pa.cpu_count()
    pa.set_cpu_count(4)
    yield
    pa.set_cpu_count(before)


@pytest.fixture
def hashing_threads(monkeypatch):
    """The threads that hashed a block."""
    seen, hash_block = set(), Sketch._hash_block

    def record_thread(sketch, block):
        seen.add(threading.current_thread())
        return hash_block(sketch, block)

    monkeypatch.setattr(Sketch, "_hash_block", record_thread)
    return seen


@pytest.mark.parametrize("column", COLUMNS)
@pytest.mark.parametrize("keywords", [{}, {"algorithm": "cvm2"}, {"scores": "random"}], ids=str)
def test_threads_change_no_byte_and_end_with_the_update(column, keywords, hashing_threads):
    threaded = build_sketch(COLUMNS[column], seed=1, **keywords)
    others = hashing_threads - {threading.current_thread()}
    assert others and not any(thread.is_alive() for thread in others)
    hashing_threads.clear()
    pa.set_cpu_count(1)
    assert build_sketch(COLUMNS[column], seed=1, **keywords) == threaded
    assert hashing_threads == {threading.current_thread()}


@pytest.mark.parametrize("values", [NUMBERS[:1000], NUMBERS.astype(object), range(300_000)])
def test_short_columns_and_python_objects_stay_on_the_callers_thread(values, hashing_threads):
    build_sketch(values)
    assert hashing_threads == {threading.current_thread()}


def test_sketches_filled_at_the_same_time_share_no_scratch():
    columns = [column[start::7] for column in COLUMNS.values() for start in range(4)]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(build_sketch, columns)) == list(map(build_sketch, columns))


_Unknown = type("UserId", (), {})


class UserId(pa.ExtensionScalar):
    def as_py(self, **_):
        return None if self.value is None else _Unknown()


class UserIds(pa.ExtensionType):
    def __init__(self):
        super().__init__(pa.from_numpy_dtype(NUMBERS.dtype), "test.user_id")

    def __arrow_ext_serialize__(self):
        return b""

    @classmethod
    def __arrow_ext_deserialize__(cls, *_):
        return cls()

    def __arrow_ext_scalar_class__(self):
        return UserId


@pytest.mark.extended
def test_an_error_on_a_thread_reaches_the_caller():
    with pytest.raises(TypeError, match="UserId"):
        # The first blocks, which the caller's thread hashes, hold only nulls.
        numbers = pa.array(NUMBERS, mask=np.arange(len(NUMBERS)) < 7 << 15)
        build_sketch(pa.ExtensionArray.from_storage(UserIds(), numbers))


@pytest.mark.exhaustive
def test_update_works_after_the_main_thread_has_ended():
    program = """
import threading, numpy, pyarrow, cvm_beam.sketch
pyarrow.set_cpu_count(4)
def count():
    threading.main_thread().join()
    sketch = cvm_beam.sketch.Sketch()
    sketch.update(numpy.arange(1_000_000) % 7)
    print(sketch.estimate())
threading.Thread(target=count).start()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "7.0\n", done.stderr
