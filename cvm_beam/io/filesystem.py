"""Tells URLs from local paths, and opens one version of a file at either."""

import contextlib
import hashlib
import re
from collections.abc import Iterator
from typing import Any

from cvm_beam.io import stores
from cvm_beam.io.errors import InputError

_SAMPLE_COUNT, _SAMPLE_BYTES = 16, 4096


def is_remote(path: str) -> bool:
    return "://" in path and bool(re.match(r"(?!file:)[a-zA-Z][a-zA-Z0-9+.-]*://", path))


def normalize_url(path: str) -> str:
    """Rewrites Hadoop's schemes s3a:// and s3n:// as s3://."""
    return re.sub(r"^s3[an]://", "s3://", path)


def get_filesystem(url: str) -> stores.Store:
    """Imports only the client that `url` needs. Raises ValueError if it is not installed."""
    scheme = url.partition("://")[0]
    return {"s3": stores.S3Store, "gs": stores.GcsStore}.get(scheme, stores.BeamStore)(scheme)


def compute_fingerprint(path: str, size: int) -> str:
    """Returns a local file's version: a digest of evenly spaced samples of its first `size` bytes.

    Unlike a modification time, it is equal for a log that has only grown, and for a copy of the
    file on another worker's disk.
    """
    digest, last_offset = hashlib.sha256(), max(size - _SAMPLE_BYTES, 0)
    with open(path, "rb") as file:
        for index in range(_SAMPLE_COUNT):
            file.seek(last_offset * index // (_SAMPLE_COUNT - 1))
            digest.update(file.read(min(_SAMPLE_BYTES, size)))
    return digest.hexdigest()[:32]


@contextlib.contextmanager
def open_version(path: str, size: int = 0, version: str = "") -> Iterator[Any]:
    """Opens a local or remote file. Raises OSError unless it has `version`, if one is given."""
    if is_remote(path):
        with get_filesystem(path).open(path, stores.FileStat(size, version)) as file:
            yield file
    else:
        check = stores.verify_version(lambda: compute_fingerprint(path, size), version)
        with open(path, "rb") as file, check:
            yield file


@contextlib.contextmanager
def wrap_read_errors(source: str) -> Iterator[None]:
    """Converts an I/O or decoding failure to an InputError that names `source`."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())
        # In a directory, one file may be at fault, such as a dangling symbolic link.
        filename = str(getattr(error, "filename", None))
        location = filename if filename.startswith(source.rstrip("/") + "/") else source
        raise InputError(f"{location}: {cause}") from error
