"""Object stores: S3 and GCS through their own clients, and any other scheme through Beam.

Unlike pyarrow.fs and Beam's filesystems, those clients can make a read conditional on a version.
"""

import contextlib
import io
import os
import re
import shutil
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple

from cvm_beam.io.extras import require

_FILE_REPLACED = "the file was replaced while it was being read; run again"
_ENVIRONMENT_PREFIXES = ("AWS_", "GOOGLE_", "STORAGE_EMULATOR_HOST")
_READ_AHEAD_BYTES, _MAX_DOWNLOAD_ATTEMPTS = 64 << 10, 3
_client_lock, _clients = threading.Lock(), dict[str, tuple[object, Any]]()
client_factory: Any = None
"""Has `get_options()` and `create_client(scheme, options)`, once a pipeline has Beam's options."""


class FileStat(NamedTuple):
    """`version` changes whenever the object does. It is empty if the store reports none."""

    size: int
    version: str


class Store:
    """Paths are complete URLs, never patterns. All methods are thread-safe.

    A failure is an OSError with a one-line message, or a PermissionError if access is denied.
    Subclasses provide the private methods that the public ones call.
    """

    _has_buckets = True
    _credentials = "Beam's options"
    _create_client: Callable[[], Any]
    _stat: Callable[[str], FileStat | None]
    _scan: Callable[[str, bool], Iterator[tuple[str, FileStat]]]
    _fetch_range: Callable[[str, str, int, int], tuple[bytes, str]]
    _put: Callable[[str, BinaryIO], None]
    _delete: Callable[[str], None]

    def __init__(self, scheme: str) -> None:
        with _client_lock, self._wrap_errors():
            options = client_factory and client_factory.get_options()
            # A client reads the environment only once, and its connections cannot cross a fork.
            environment = {
                x: os.environ[x] for x in os.environ if x.startswith(_ENVIRONMENT_PREFIXES)
            }
            key = options, os.getpid(), environment
            if scheme not in _clients or _clients[scheme][0] != key:
                client = client_factory.create_client(scheme, options) if options else None
                _clients[scheme] = key, client or self._create_client()
            self._client = _clients[scheme][1]

    def stat(self, path: str) -> FileStat | None:
        """Returns None only if the store reports that the object does not exist."""
        if self._has_buckets and not _split_url(path)[1]:  # A bucket is not an object.
            return None
        with contextlib.suppress(FileNotFoundError), self._wrap_errors():
            return self._stat(path)
        return None

    def scan(self, prefix: str, recursive: bool = True) -> Iterator[tuple[str, FileStat]]:
        """Yields the objects whose path starts with `prefix`, or at least their top level."""
        with self._wrap_errors():
            yield from self._scan(prefix, recursive)

    @contextlib.contextmanager
    def open(self, path: str, stat: FileStat) -> Iterator[Any]:
        """Opens a seekable binary file. Raises OSError if its version is not `stat.version`."""
        errors: list[OSError] = []

        def fetch_range(start: int, end: int) -> bytes:
            with self._wrap_errors(errors.append):
                data, version = self._fetch_range(path, stat.version, start, end)
                # A server may ignore the request's precondition.
                if len(data) != end - start or len({version, stat.version} - {""}) > 1:
                    raise OSError(_FILE_REPLACED)
                return data

        try:
            yield io.BufferedReader(_RangeReader(stat.size, fetch_range), _READ_AHEAD_BYTES)
        except Exception as error:  # A parser reports a failed download as a corrupt file.
            raise errors[0] if errors else error from None

    def put(self, path: str, file: BinaryIO) -> None:
        """Writes an object atomically."""
        with self._wrap_errors():
            self._put(path, file)

    def delete(self, paths: Sequence[str]) -> None:
        """Deletes objects, ignoring those that do not exist."""
        for path in paths:
            with contextlib.suppress(FileNotFoundError), self._wrap_errors():
                self._delete(path)

    def check_writable(self, path: str) -> None:
        """Raises what `put` would raise, and leaves no object behind."""
        self.put(temporary_path := _get_temporary_sibling(path), io.BytesIO())
        self.delete([temporary_path])

    @contextlib.contextmanager
    def _wrap_errors(self, on_error: Callable[[OSError], object] = id) -> Iterator[None]:
        """The clients' errors have no common base class, and Beam nests each in another."""
        try:
            yield
        except Exception as raised:
            error: Any = raised
            while details := getattr(error, "exception_details", None):
                error = next(iter(details.values()))
            status, cause = getattr(error, "code", None), " ".join(str(error).split())
            if isinstance(response := getattr(error, "response", None), dict):  # From boto3.
                status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
                cause = " ".join(
                    response.get("Error", {}).get(x) or "" for x in ("Code", "Message")
                )
            cause = (
                f"HTTP {status} {cause.removeprefix(f'{status} ')}"
                if isinstance(status, int)
                else cause
            )
            wrapped = FileNotFoundError(cause) if status == 404 else OSError(cause)
            if status in (401, 403) or re.search(
                "ExpiredToken|Credentials", repr(type(error)) + cause
            ):
                hint = f"check the credentials ({self._credentials}) and their permissions"
                wrapped = PermissionError(f"access is denied ({cause}); {hint}")
            on_error(wrapped := OSError(_FILE_REPLACED) if status in (412, 416) else wrapped)
            raise wrapped from None


class S3Store(Store):
    _credentials = "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or Beam's --s3_access_key_id"

    def __init__(self, scheme: str) -> None:
        boto3 = require("boto3", "s3", "s3://")
        self._create_client = lambda: boto3.session.Session().client("s3")
        super().__init__(scheme)

    def _stat(self, path: str) -> FileStat:
        response = self._client.head_object(**_locate_object(path))
        return FileStat(response["ContentLength"], _get_etag(response))

    def _scan(self, prefix: str, recursive: bool) -> Iterator[tuple[str, FileStat]]:
        bucket, key = _split_url(prefix)
        request = {"Bucket": bucket, "Prefix": key} | ({} if recursive else {"Delimiter": "/"})
        for page in self._client.get_paginator("list_objects_v2").paginate(**request):
            for entry in page.get("Contents", ()):
                yield f"s3://{bucket}/{entry['Key']}", FileStat(entry["Size"], _get_etag(entry))

    def _fetch_range(self, path: str, etag: str, start: int, end: int) -> tuple[bytes, str]:
        from botocore.exceptions import HTTPClientError, IncompleteReadError

        request = _locate_object(path) | ({"IfMatch": f'"{etag}"'} if etag else {})
        # boto3 retries a failed request, but not an interrupted response body.
        for _ in range(_MAX_DOWNLOAD_ATTEMPTS):
            response = self._client.get_object(Range=f"bytes={start}-{end - 1}", **request)
            with contextlib.suppress(HTTPClientError, IncompleteReadError), response["Body"]:
                return response["Body"].read(), _get_etag(response)
        raise OSError(f"the download was interrupted {_MAX_DOWNLOAD_ATTEMPTS} times")

    def _put(self, path: str, file: BinaryIO) -> None:
        self._client.upload_fileobj(file, **_locate_object(path))

    def _delete(self, path: str) -> None:
        self._client.delete_object(**_locate_object(path))

    def check_writable(self, path: str) -> None:
        """An aborted multipart upload needs no permission to delete."""
        with self._wrap_errors():
            upload_id = self._client.create_multipart_upload(**_locate_object(path))["UploadId"]
        with contextlib.suppress(self._client.exceptions.ClientError):
            self._client.abort_multipart_upload(**_locate_object(path), UploadId=upload_id)


class GcsStore(Store):
    _credentials = "GOOGLE_APPLICATION_CREDENTIALS, or `gcloud auth application-default login`"

    def __init__(self, scheme: str) -> None:
        self._client_type = require("google.cloud.storage", "gcs", "gs://").Client
        super().__init__(scheme)

    def _create_client(self) -> Any:
        """Without credentials the client is anonymous, as Beam's is, and reads public buckets."""
        from google.auth.exceptions import DefaultCredentialsError

        if not uses_gcs_emulator():
            with contextlib.suppress(DefaultCredentialsError):
                return self._client_type(project=None)
        return self._client_type.create_anonymous_client()

    def _get_blob(self, path: str) -> Any:
        bucket, key = _split_url(path)
        return self._client.bucket(bucket).blob(key)

    def _stat(self, path: str) -> FileStat:
        (blob := self._get_blob(path)).reload()
        return FileStat(blob.size, str(blob.generation or ""))

    def _scan(self, prefix: str, recursive: bool) -> Iterator[tuple[str, FileStat]]:
        bucket, key = _split_url(prefix)
        for blob in self._client.list_blobs(
            bucket, prefix=key, delimiter=None if recursive else "/"
        ):
            yield f"gs://{bucket}/{blob.name}", FileStat(blob.size, str(blob.generation or ""))

    def _fetch_range(self, path: str, generation: str, start: int, end: int) -> tuple[bytes, str]:
        # A raw download leaves an object with `Content-Encoding: gzip` compressed.
        options = {
            "raw_download": True,
            "checksum": None,
            "if_generation_match": generation or None,
        }
        data = (blob := self._get_blob(path)).download_as_bytes(start=start, end=end - 1, **options)
        return data, str(blob.generation or "")

    def _put(self, path: str, file: BinaryIO) -> None:
        self._get_blob(path).upload_from_file(file, rewind=True, size=file.seek(0, io.SEEK_END))

    def _delete(self, path: str) -> None:
        self._get_blob(path).delete()


class BeamStore(Store):
    """Beam has no conditional read, so a version is a modification time, compared afterwards."""

    _has_buckets = False

    def __init__(self, scheme: str) -> None:
        from apache_beam.io.filesystems import FileSystems

        self._client = FileSystems
        try:
            FileSystems.get_filesystem(f"{scheme}://")
        except ValueError:
            extra = {"hdfs": "hadoop", "azfs": "azure"}.get(scheme)
            hint = f"pip install 'apache-beam[{extra}]'" if extra else "copy the files first"
            raise ValueError(f"no filesystem is installed for {scheme}://: {hint}") from None

    def _stat(self, path: str) -> FileStat | None:
        return dict(self._scan(path, wildcard="")).get(path)

    def _scan(
        self, prefix: str, _: bool = True, wildcard: str = "**"
    ) -> Iterator[tuple[str, FileStat]]:
        # Beam cannot escape a wildcard, so each matches any character and the results are filtered.
        for file in self._client.match([re.sub(r"[*\[]", "?", prefix) + wildcard])[0].metadata_list:
            if file.path.startswith(prefix):
                yield file.path, FileStat(file.size_in_bytes, str(file.last_updated_in_seconds))

    @contextlib.contextmanager
    def open(self, path: str, stat: FileStat) -> Iterator[Any]:
        with self._wrap_errors():
            file = self._client.open(path, compression_type="uncompressed")

        def read_range(start: int, end: int) -> bytes:
            file.seek(start)
            return bytes(file.read(end - start))

        with file, verify_version(lambda: self.stat(path), stat if stat.version else None):
            yield io.BufferedReader(_RangeReader(stat.size, read_range))

    def _put(self, path: str, file: BinaryIO) -> None:
        # Closing an upload publishes it even after an error, so it uses a temporary path.
        temporary_path = _get_temporary_sibling(path)
        with self._client.create(temporary_path, compression_type="uncompressed") as destination:
            shutil.copyfileobj(file, destination)
        self._client.rename([temporary_path], [path])

    def _delete(self, path: str) -> None:
        if self._client.exists(path):
            self._client.delete([path])


class _RangeReader(io.RawIOBase):
    def __init__(self, size: int, fetch_range: Callable[[int, int], bytes]) -> None:
        self._size, self._fetch_range, self._position = size, fetch_range, 0

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, self._size)[whence], 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        if count := max(min(len(buffer), self._size - self._position), 0):
            buffer[:count] = self._fetch_range(self._position, self._position + count)
            self._position += count
        return count

    def readall(self) -> bytes:
        return self.read(max(self._size - self._position, 0))


@contextlib.contextmanager
def verify_version(get_version: Callable[[], object], expected: object) -> Iterator[None]:
    """Raises OSError on exit if the file has changed, in place of any error that this caused."""
    try:
        yield
    except Exception as error:
        raise OSError(_FILE_REPLACED) if expected and get_version() != expected else error from None
    if expected and get_version() != expected:
        raise OSError(_FILE_REPLACED)


def uses_gcs_emulator() -> bool:
    """Google's client then connects to the emulator, which needs no credentials."""
    return bool(os.environ.get("STORAGE_EMULATOR_HOST"))


def _split_url(path: str) -> tuple[str, str]:
    """Returns the bucket and the key."""
    return path.partition("://")[2].partition("/")[::2]


def _locate_object(path: str) -> dict[str, str]:
    return dict(zip(("Bucket", "Key"), _split_url(path), strict=True))


def _get_etag(response: dict[str, Any]) -> str:
    """Some servers quote an ETag in a header and not in a listing."""
    return str(response.get("ETag", "")).removeprefix("W/").strip('"')


def _get_temporary_sibling(path: str) -> str:
    return f"{path.rpartition('/')[0]}/.cvm-beam-{uuid.uuid4().hex}.tmp"
