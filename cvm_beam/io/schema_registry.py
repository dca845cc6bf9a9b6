"""Looks up schemas with Confluent's registry client, and resolves secrets for each look-up."""

import contextlib
import json
import logging
import re
import time
import urllib.parse
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from cvm_beam.io import secrets, tls
from cvm_beam.io.errors import RegistryError

_TIMEOUT_SECONDS = 6
_NOT_FOUND_CODES = (40401, 40402, 40403)  # A subject, a version, a schema.
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_SECRET_HEADER = re.compile("auth|cookie|key|password|secret|token", re.IGNORECASE)
# A subject outside the default context is written as :.CONTEXT:SUBJECT.
_CONTEXT = re.compile(r":\.[^:]*:")
_BASE64 = re.compile("[A-Za-z0-9+/]+=*")
_LOG = logging.getLogger(__name__)

type Schema = Any
"""A confluent_kafka.schema_registry.Schema. That package is imported at the first look-up."""


class SchemaRegistry:
    """A schema registry that needs more than a URL. Give it as `schema_registry`.

    The URL, the password, the token and a header's value may each be a reference: `env:NAME`,
    `file:PATH` or `gcp-secret:VERSION`. It is read for each request, in the process that makes it.
    A secret that is not a reference is refused on a runner that is sent a job graph.

    Args:
        url: http or https, optionally with `user:password@`.
        auth: A user and a password, for basic authentication.
        token: A bearer token, or a function that returns the current one.
        ca_file: The certificates to trust, in place of the system's.
        cert_file: A client certificate, which may hold its key.
        key_file: The key of that certificate.
        headers: More headers for every request.
        retry_pauses: The seconds to wait before each retry, when the registry does not answer.

    Example:
        >>> SchemaRegistry(
        ...     "https://registry.example.com",
        ...     token="file:/run/secrets/token",
        ...     headers={"target-sr-cluster": "lsrc-123"},
        ... )
        SchemaRegistry('https://registry.example.com')
    """

    def __init__(
        self,
        url: str,
        auth: tuple[str, str] | None = None,
        token: str | Callable[[], str] | None = None,
        ca_file: str | None = None,
        cert_file: str | None = None,
        key_file: str | None = None,
        *,
        headers: Mapping[str, str] | None = None,
        retry_pauses: Sequence[float] = (0.5, 2.0),
    ) -> None:
        self._given_url, self._auth, self._token = url, auth, token
        self._ca_file, self._cert_file, self._key_file = ca_file, cert_file, key_file
        self._headers = {name: str(value) for name, value in (headers or {}).items()}
        self._retry_pauses = tuple(retry_pauses)
        self._last_token: str | None = None
        # Error messages show this URL, so it never has credentials.
        self.url = url if secrets.is_reference(url) else self._parse_url()[0]
        if auth and token:
            raise ValueError("give the schema registry either auth or token, not both")
        if isinstance(token, str):
            _validate_header("Authorization", token)
        for name, value in self._headers.items():
            _validate_header(name, value)

    def __repr__(self) -> str:
        return f"SchemaRegistry({self.url!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_last_token": None}

    def has_literal_secret(self) -> bool:
        """Returns whether pickling this object would store a password or a token."""
        values = [self._auth[1] if self._auth else None, self._token]
        values += [value for name, value in self._headers.items() if _SECRET_HEADER.search(name)]
        if not secrets.is_reference(self._given_url) and "@" in self._given_url:
            values.append(self._given_url)
        return any(isinstance(each, str) and not secrets.is_reference(each) for each in values)

    def fetch_schemas(self, schema_id: int | str, subject: str | None) -> dict[str, Schema] | None:
        """Returns a schema after its references, by name, or None if it is not registered.

        `schema_id` may be a GUID. `subject` selects the context, each of which numbers its schemas
        from one. A Protobuf schema is a descriptor in base64.
        """
        if isinstance(schema_id, str):
            schema = self._fetch_schema("get_schema_by_guid", schema_id)
        else:
            schema = self._fetch_schema("get_schema", schema_id, subject)
        if schema is None:
            # A schema that is named after its record has another subject. Confluent's registry then
            # looks in the default context by itself, and other registries must be asked again.
            return None if subject is None else self.fetch_schemas(schema_id, None)
        subjects, schemas, visited = None, dict[str, Schema](), set()
        if schema.references and subject and isinstance(schema_id, int):
            with contextlib.suppress(RegistryError):  # A registry without contexts may lack this.
                subjects = self._request(
                    "get_subjects_by_schema_id", schema_id, subject, deleted=True
                )

        def add_references(referrer: Schema, referrer_subject: str) -> None:
            context = _CONTEXT.match(referrer_subject)
            for reference in referrer.references or ():
                name, version = reference.subject, reference.version
                # An unqualified subject is in its referrer's context.
                name = context[0] + name if context and not _CONTEXT.match(name) else name
                if (name, version) not in visited:
                    visited.add((name, version))
                    # Messages that refer to a version outlive its soft deletion.
                    if not (found := self._fetch_schema("get_version", name, version, True)):
                        raise self.create_error(f"has no version {version} of {name!r}")
                    add_references(found, name)
                    schemas[reference.name] = found

        add_references(schema, subjects[0] if subjects else "")
        return schemas | {f"schema-{schema_id}": schema}

    def fetch_schema_ids(self, subject: str) -> set[int]:
        """Returns the ids of all versions of `subject`."""
        numbers = self._request("get_versions", subject) or ()
        versions = (self._request("get_version", subject, number) for number in numbers)
        return {version.schema_id for version in versions if version}

    def _fetch_schema(self, method: str, *arguments: Any) -> Schema | None:
        # Apicurio stores a descriptor as it was registered, and fails if asked to serialize it.
        for schema_format in (None, "serialized"):
            if (response := self._request(method, *arguments, fmt=schema_format)) is None:
                return None
            if not (schema := getattr(response, "schema", response)).schema_str:
                raise self.create_error(f"sent no text for {method}{arguments}: check its URL")
            if schema.schema_type != "PROTOBUF" or _BASE64.fullmatch(schema.schema_str):
                return schema
        raise self.create_error(
            "gives Protobuf schemas only as text, and ignores format=serialized; "
            "use --protobuf-descriptor (protobuf_descriptor=) instead"
        )

    def _request(self, method: str, *arguments: Any, **keywords: Any) -> Any:
        """Calls a method of SchemaRegistryClient. Returns None for "not found"."""
        import httpx2
        from confluent_kafka.schema_registry import SchemaRegistryError

        for pause in (*self._retry_pauses, 0):
            try:
                with self._create_client() as client:
                    return getattr(client, method)(*arguments, **keywords)
            except SchemaRegistryError as error:
                status = error.http_status_code
                if status == 404 and error.error_code in _NOT_FOUND_CODES:
                    return None
                if status in (401, 403):
                    raise self.create_error(
                        f"returned HTTP {status}: check the credentials"
                    ) from None
                problem = f"returned HTTP {status} for {method}{arguments}"
                if status < 500 and status != 429:
                    break
            except (httpx2.HTTPError, OSError) as error:
                problem = f"cannot be reached ({error})"
            except json.JSONDecodeError, AttributeError, KeyError, TypeError:
                problem = f"gave a response for {method}{arguments} that is not a registry's"
                break
            except RegistryError:
                raise
            except ValueError as error:  # A secret cannot be read, or is not valid.
                raise RegistryError(str(error)) from None
            time.sleep(pause)
        raise self.create_error(f"{problem}: check its URL and that it is running")

    def _create_client(self) -> Any:
        import httpx2
        from confluent_kafka.schema_registry import SchemaRegistryClient

        url, auth = self._parse_url()
        headers = {name: secrets.resolve(value) for name, value in self._headers.items()}
        if self._token:
            auth, headers["Authorization"] = None, f"Bearer {self._read_token(self._token)}"
        elif self._auth:
            auth = secrets.resolve(self._auth[0]), secrets.resolve(self._auth[1])
        context = tls.create_ssl_context(self._ca_file)
        if self._cert_file:
            context.load_cert_chain(self._cert_file, self._key_file)
        client = SchemaRegistryClient({"url": url, "max.retries": 0})
        # The client has no setting for an SSL context, for headers, or for a token without a
        # Confluent Cloud cluster id, so its HTTP session is replaced.
        client._rest_client.session.close()
        client._rest_client.session = httpx2.Client(
            auth=auth,
            headers={name: _validate_header(name, value) for name, value in headers.items()},
            verify=context,
            timeout=_TIMEOUT_SECONDS,
            # A redirect to another host drops Authorization, but would keep the other headers.
            follow_redirects=not any(map(_SECRET_HEADER.search, self._headers)),
        )
        return client

    def _parse_url(self) -> tuple[str, tuple[str, str] | None]:
        """Returns the URL without its credentials, and the user and password if it has them."""
        scheme, _, rest = secrets.resolve(self._given_url).partition("://")
        credentials, _, address = rest.rpartition("@")
        if scheme not in ("http", "https") or not address:
            raise ValueError("the schema registry's URL must begin with http:// or https://")
        user, _, password = map(urllib.parse.unquote, credentials.partition(":"))
        return f"{scheme}://{address.rstrip('/')}", (user, password) if credentials else None

    def _read_token(self, source: str | Callable[[], str]) -> str:
        """Returns the current token. If that fails, it returns the last one, which may be valid."""
        try:
            if not (token := (source() if callable(source) else secrets.resolve(source)).strip()):
                raise secrets.SecretError("it is empty")
        except Exception as error:
            # The text of an error from the user's own function might quote a secret.
            cause = error if isinstance(error, secrets.SecretError) else type(error).__name__
            if self._last_token is None:
                raise self.create_error(f"needs a token, which cannot be read ({cause})") from None
            _LOG.warning("the schema registry's token was not renewed (%s)", cause)
            return self._last_token
        self._last_token = token
        return token

    def create_error(self, problem: str) -> RegistryError:
        return RegistryError(f"the schema registry at {self.url} {problem}")


def to_registry(given: str | Mapping[str, Any] | SchemaRegistry) -> SchemaRegistry:
    """Takes a URL, or a mapping of SchemaRegistry's arguments as YAML gives it."""
    if isinstance(given, Mapping):
        return SchemaRegistry(**given)
    return given if isinstance(given, SchemaRegistry) else SchemaRegistry(given)


def _validate_header(name: str, value: str) -> str:
    """Returns `value` without outer white space. The HTTP client's own error would quote it."""
    value = value.strip()
    if not (_HEADER_NAME.fullmatch(name) and value.isascii() and value.isprintable()):
        raise ValueError(f"the schema registry's header {name!r} must be one line of ASCII")
    return value
