import pytest

from cvm_beam.io import limits


@pytest.fixture(autouse=True)
def use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def small_splits(monkeypatch):
    """Gives a file of a few kilobytes the many blocks and splits that a large file has."""
    sizes = {"HEAD_BYTES": 512, "TEXT_BLOCK_BYTES": 701, "BLOCK_BYTES": 2000, "SPLIT_BYTES": 2000}
    for name, size in (sizes | {"SMALL_FILE_BYTES": 1000, "SPLIT_ROWS": 100}).items():
        monkeypatch.setattr(limits, name, size)
