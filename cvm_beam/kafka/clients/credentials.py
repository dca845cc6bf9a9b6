"""Secrets among a client's settings, and OAUTHBEARER tokens from a setting or a token endpoint."""

import atexit
import functools
import logging
import re
import tempfile
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cvm_beam.io import secrets, tls
from cvm_beam.kafka.clients import base
from cvm_beam.kafka.errors import KafkaError, Unreachable

PREFIX = "sasl_oauthbearer_"
TOKEN, ENDPOINT = PREFIX + "token", PREFIX + "token_endpoint_url"
_OTHER_SETTINGS = "client_id", "client_secret", "scope", "extensions", "method"
# A token that is given by reference is read again this often, since something else renews it.
_DEFAULT_LIFETIME_SECONDS = 60
_RETRY_SECONDS = 10
_SECRET_NAME = re.compile(r"password|passphrase|secret|jaas|(key_pem|private_key|token)$")
_URL_WITH_CREDENTIALS = re.compile(r"\w+://[^/]*@")
_LITERAL_VALUES: dict[str, Any] = {}
_LOG = logging.getLogger(__name__)


class LiteralSecret:
    """A handle to a value in this process's memory. Its pickle and repr do not have the value."""

    def __init__(self, value: Any) -> None:
        self._key = uuid.uuid4().hex
        _LITERAL_VALUES[self._key] = value

    def get_value(self, name: str) -> Any:
        if self._key not in _LITERAL_VALUES:
            raise KafkaError(
                f"the literal value of {name} is not sent to other processes; "
                "give it as env:NAME, file:PATH or gcp-secret:VERSION"
            )
        return _LITERAL_VALUES[self._key]


def is_literal_secret(name: str, value: Any) -> bool:
    if value is None or secrets.is_reference(value):
        return False
    return bool(_SECRET_NAME.search(name) or _URL_WITH_CREDENTIALS.match(str(value)))


def resolve_secret(value: str) -> str:
    try:
        return secrets.resolve(value)
    except secrets.SecretError as error:
        raise KafkaError(str(error)) from None


@functools.cache
def resolve_to_file(path_or_reference: str) -> str:
    """Returns the path of a file with the secret. A new file is private, and is deleted at exit."""
    if path_or_reference.startswith("file:") or not secrets.is_reference(path_or_reference):
        return path_or_reference.removeprefix("file:")
    content = resolve_secret(path_or_reference)
    with tempfile.NamedTemporaryFile("w", suffix=".pem", delete=False) as file:
        file.write(content + "\n")
    atexit.register(Path(file.name).unlink, missing_ok=True)
    return file.name


class Tokens:
    """Gives a current token to either client, from any thread. It pops its keys from `config`."""

    def __init__(self, config: dict[str, Any], clock: Callable[[], float] = time.time) -> None:
        names = [TOKEN, ENDPOINT, *(PREFIX + name for name in _OTHER_SETTINGS)]
        self._settings = {name: str(config.pop(name)) for name in names if name in config}
        self._ca_file = config.get("ssl_cafile")  # The endpoint may have the brokers' private CA.
        self._clock, self._lock = clock, threading.Lock()
        self._token, self._expiry, self._renewal = "", 0.0, 0.0
        pairs = [each.partition("=") for each in self._get_setting("extensions").split(",") if each]
        self.extensions = {name.strip(): value.strip() for name, _, value in pairs}
        if ENDPOINT in self._settings:
            if TOKEN in self._settings:
                raise KafkaError(f"give {TOKEN} or {ENDPOINT}, not both")
            if not (self._get_setting("client_id") and self._get_setting("client_secret")):
                raise KafkaError(f"{ENDPOINT} needs {PREFIX}client_id and {PREFIX}client_secret")
            if not self._get_setting("token_endpoint_url").startswith(("https://", "http://")):
                raise KafkaError(f"{ENDPOINT} must begin with https:// or http://")
        config.setdefault("sasl_mechanism", "OAUTHBEARER")
        if not str(config.get("security_protocol")).upper().startswith("SASL"):
            raise KafkaError("OAUTHBEARER needs security_protocol SASL_SSL or SASL_PLAINTEXT")
        self.get_token()  # Later, inside a client, the cause of a failure would only be logged.

    def get_token(self) -> tuple[str, float]:
        """Returns a token, and when it expires in seconds since 1970."""
        with self._lock:
            if (now := self._clock()) >= self._renewal:
                try:
                    self._renew_token(now)
                except KafkaError as error:
                    if self._clock() >= self._expiry:
                        raise
                    self._renewal = min(self._clock() + _RETRY_SECONDS, self._expiry)
                    _LOG.warning(
                        "%s; the token in use is valid for %d s more", error, self._expiry - now
                    )
            return self._token, self._expiry

    def _renew_token(self, now: float) -> None:
        if TOKEN in self._settings:
            # A file is empty for a moment while another program rewrites it.
            if not (token := self._get_setting("token").strip()):
                raise KafkaError(f"{TOKEN} is empty")
            self._token, self._expiry = token, now + _DEFAULT_LIFETIME_SECONDS
        else:
            self._token, lifetime = self._fetch_token()
            self._expiry, self._renewal = now + lifetime, now + lifetime / 2

    def _get_setting(self, name: str) -> str:
        return resolve_secret(self._settings.get(PREFIX + name, ""))

    def _fetch_token(self) -> tuple[str, float]:
        """Runs the client-credentials grant. Returns the token and its lifetime in seconds."""
        import httpx2
        from authlib.integrations.httpx_client import OAuth2Client, OAuthError

        # Credentials in the URL are dropped, because the HTTP client logs each URL.
        url = httpx2.URL(self._get_setting("token_endpoint_url")).copy_with(userinfo=b"")
        endpoint = f"the token endpoint at {url.netloc.decode()}"
        try:
            context = tls.create_ssl_context()
            if self._ca_file:
                context.load_verify_locations(resolve_to_file(self._ca_file))
            with OAuth2Client(
                self._get_setting("client_id"),
                self._get_setting("client_secret"),
                scope=self._get_setting("scope") or None,
                verify=context,
                timeout=base.REQUEST_SECONDS,
            ) as client:
                # Authlib's own error would hide the status, and quote the response.
                client.register_compliance_hook(
                    "access_token_response", httpx2.Response.raise_for_status
                )
                token = client.fetch_token(str(url), grant_type="client_credentials")
            lifetime = float(token.get("expires_in") or _DEFAULT_LIFETIME_SECONDS)
            return str(token["access_token"]), lifetime
        except httpx2.HTTPStatusError as error:
            status = error.response.status_code
            if status >= 500 or status == 429:
                raise Unreachable(f"{endpoint} returned HTTP {status}") from None
            raise KafkaError(
                f"{endpoint} refused the login (HTTP {status}); "
                f"check {PREFIX}client_id, {PREFIX}client_secret and {PREFIX}scope"
            ) from None
        except (httpx2.HTTPError, OSError) as error:
            raise Unreachable(f"cannot reach {endpoint} ({error})") from None
        except KafkaError:
            raise
        except OAuthError, ValueError, KeyError, TypeError:
            raise KafkaError(f"{endpoint} returned no access_token") from None
