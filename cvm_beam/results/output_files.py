"""Files that appear whole or not at all."""

import contextlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, BinaryIO

from cvm_beam.io import filesystem
from cvm_beam.io.filesystem import is_remote


def check_no_overwrite(inputs: Iterable[str], **outputs: str | None) -> None:
    """Raises if an output, given under its option's name, is an input or another output."""
    taken = {get_canonical_path(path): "an input" for path in inputs}
    for name, path in outputs.items():
        if path and path != "-" and not _is_stream(path):
            flag = "--" + name.replace("_", "-")
            if (other := taken.setdefault(get_canonical_path(path), flag)) != flag:
                raise ValueError(f"{flag} {path} is also {other}; choose another name")


@contextlib.contextmanager
def open_atomic(path: str) -> Iterator[BinaryIO]:
    """Opens a temporary file that replaces `path` only if the block succeeds."""
    if is_remote(path):
        check_writable(path := filesystem.normalize_url(path))
        with tempfile.TemporaryFile() as file:
            yield file
            file.seek(0)
            with _wrap_write_errors(path):
                filesystem.get_filesystem(path).put(path, file)
    elif _is_stream(path):
        with open(path, "ab") as file:
            yield file
    else:
        target = os.path.realpath(path)
        temporary_path = os.path.join(os.path.dirname(target), f".cvm-beam-{uuid.uuid4().hex}.tmp")
        try:
            create_parent_directory(target)
            with open(temporary_path, "xb") as file:
                if os.path.exists(target):
                    shutil.copymode(target, temporary_path)
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary_path, target)
            _sync_directory(os.path.dirname(target))
        except OSError as error:
            if error.filename == temporary_path:
                raise ValueError(f"cannot write {path}: {error.strerror}") from error
            raise
        finally:
            with contextlib.suppress(OSError):
                os.remove(temporary_path)


def _sync_directory(path: str) -> None:
    """Makes a rename durable. Windows and some network filesystems cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def open_existing(path: str) -> contextlib.AbstractContextManager[Any]:
    """Opens what was written to `path` before, or raises FileNotFoundError."""
    if not is_remote(path):
        return open(path, "rb")
    # Only a listing tells a missing object from one that the credentials may not read.
    store = filesystem.get_filesystem(path)
    if (stat := dict(store.scan(path, recursive=False)).get(path)) is None:
        raise FileNotFoundError(path)
    return store.open(path, stat)


def get_file_size(path: str) -> int:
    """Returns 0 if there is no such file."""
    if not is_remote(path):
        return os.path.getsize(path) if os.path.exists(path) else 0
    stat = dict(filesystem.get_filesystem(path).scan(path, recursive=False)).get(path)
    return stat.size if stat else 0


def remove_files(paths: Sequence[str]) -> None:
    """Deletes files that are all on one filesystem."""
    if paths and is_remote(paths[0]):
        filesystem.get_filesystem(paths[0]).delete(paths)
    else:
        for path in paths:
            os.remove(path)


def create_parent_directory(path: str) -> None:
    try:
        os.makedirs(os.path.dirname(path) or ".", exist_ok=True)
    except OSError as error:
        raise ValueError(f"cannot create the directory of {path}: {error.strerror}") from error


def check_writable(remote_path: str) -> None:
    with _wrap_write_errors(remote_path):
        filesystem.get_filesystem(remote_path).check_writable(remote_path)


@contextlib.contextmanager
def _wrap_write_errors(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error}") from error


def _is_stream(path: str) -> bool:
    """Whether this is a device, pipe or descriptor, which must be written to, not replaced."""
    return path.startswith(("/dev/std", "/dev/fd/")) or (
        os.path.exists(path) and not os.path.isfile(path)
    )


def get_canonical_path(path: str) -> str:
    """Returns the same text for every spelling of a path."""
    return filesystem.normalize_url(path) if is_remote(path) else os.path.realpath(path)
