"""References to secrets, which let a job's options and graph name a password without holding it."""

import os
from pathlib import Path

_PREFIXES = ("env:", "file:", "gcp-secret:")


class SecretError(ValueError):
    """A reference cannot be read. The message names the reference, and never its value."""


def is_reference(value: object) -> bool:
    return isinstance(value, str) and value.startswith(_PREFIXES)


def resolve(value: str) -> str:
    """Returns the secret that a reference names. Any other text is returned as it is."""
    if not is_reference(value):
        return value
    kind, _, name = value.partition(":")
    try:
        if kind == "env":
            return os.environ[name]
        text = Path(name).read_text("utf-8") if kind == "file" else _read_secret_manager(name)
    except KeyError:
        raise SecretError(f"cannot read {value}: the variable is not set") from None
    except (OSError, UnicodeDecodeError) as error:
        cause = getattr(error, "strerror", None) or "it is not UTF-8 text"
        raise SecretError(f"cannot read {value}: {cause}") from None
    return text.rstrip("\r\n")


def _read_secret_manager(version: str) -> str:
    try:
        from google.cloud import secretmanager
    except ImportError:
        raise SecretError("gcp-secret: needs `pip install google-cloud-secret-manager`") from None
    try:
        client = secretmanager.SecretManagerServiceClient()
        data = client.access_secret_version(request={"name": version}, timeout=20).payload.data
    except Exception as error:
        raise SecretError(f"cannot read gcp-secret:{version}: {error}") from None
    return str(data.decode())
