"""The errors and bad rows of input that cannot be read."""

import re
from typing import NamedTuple

_PASSWORD = re.compile(r"(://[^\s:/@]*:)\S*(?=@)|(password=)[^\s&;]*[^\s&;:]", re.IGNORECASE)


class InputError(ValueError):
    """Input that cannot be counted. The message is one line: location, cause and remedy."""

    def __init__(self, message: str) -> None:
        # Messages quote the input, which must not break the line or drive a terminal. A path may
        # be a database's URL, given by mistake.
        message = _PASSWORD.sub(r"\1\2***", message)
        super().__init__("".join(c if c.isprintable() else ascii(c)[1:-1] for c in message))


class RegistryError(InputError):
    """A request to the schema registry failed, so the message is not a bad row."""


class BadRow(NamedTuple):
    """A row that was set aside. In Parquet and Avro files, `line` is the row's number."""

    file: str
    line: int
    cause: str
    text: str


class Ambiguity(str):
    """The cause of a bad row that stops the run even with --bad-rows.

    It affects the whole file, as the order of day and month does, so the other rows are biased.
    """


def quote_value(value: object) -> str:
    """Quotes and shortens a value for a message."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")
