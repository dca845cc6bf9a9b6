"""Database URLs. No message here quotes one, since it may hold a password."""

import os
import re
from typing import TYPE_CHECKING

from cvm_beam.io import extras, secrets
from cvm_beam.results.database.spec import DatabaseError

if TYPE_CHECKING:
    from cvm_beam.results.database.connection import Connection

_SQLITE = "sqlite:///"
# SQLAlchemy's URLs name a driver after a plus sign, which is ignored.
_POSTGRES = re.compile(r"postgres(?:ql)?(?:\+\w+)?://")
# libpq would end the login at the first slash of a reference such as file:/run/secrets/db.
_LOGIN = re.compile(r"(?P<user>[^:@/?]*):(?P<password>[^@]*)@(?P<rest>.*)", re.DOTALL)
_SECRET_SETTINGS = ("password", "sslpassword", "oauth_client_secret")


def normalize_url(url: str) -> str:
    """Checks a URL without connecting, and makes a SQLite path absolute for the workers."""
    if secrets.is_reference(url):
        return url
    if (path := get_sqlite_path(url)) is not None:
        return _SQLITE + path
    _parse_postgres(url)
    return url


def get_sqlite_path(url: str) -> str | None:
    """Returns the file that a SQLite URL names, or None for any other URL."""
    if not url.startswith(_SQLITE):
        return None
    if (path := url.removeprefix(_SQLITE)) in ("", ":memory:"):
        raise DatabaseError("a SQLite URL must name a file, as sqlite:///counts.db does")
    if "?" in path:
        raise DatabaseError("a SQLite URL takes no parameters; remove the ? and what follows it")
    return os.path.abspath(path)


def has_literal_password(url: str) -> bool:
    if not _POSTGRES.match(url):
        return False
    settings = _parse_postgres(url)
    return any(not secrets.is_reference(settings[n]) for n in _SECRET_SETTINGS if n in settings)


def open_connection(url: str, table_name: str, read_only: bool = False) -> Connection:
    """Connects. Secret references are read each time, so a rotated password is picked up."""
    url = secrets.resolve(url)
    if (path := get_sqlite_path(url)) is not None:
        from cvm_beam.results.database.connection import SqliteConnection

        return SqliteConnection(path, table_name, read_only)
    settings = _parse_postgres(url)
    settings |= {n: secrets.resolve(settings[n]) for n in _SECRET_SETTINGS if n in settings}
    from cvm_beam.results.database.postgres import PostgresConnection

    return PostgresConnection(settings, table_name, read_only)


def _parse_postgres(url: str) -> dict[str, str]:
    if not (scheme := _POSTGRES.match(url)):
        raise DatabaseError(
            "a database's URL is sqlite:///FILE or postgresql://USER:PASSWORD@HOST:PORT/NAME, "
            "or a reference to one, such as env:DATABASE_URL"
        )
    psycopg = extras.require("psycopg", "postgres", "PostgreSQL")
    address, reference = url[scheme.end() :], {}
    if (login := _LOGIN.fullmatch(address)) and secrets.is_reference(login["password"]):
        address, reference = f"{login['user']}@{login['rest']}", {"password": login["password"]}
    try:
        settings = psycopg.conninfo.conninfo_to_dict(f"postgresql://{address}")
    except psycopg.Error, UnicodeError:
        settings = None
    # Part of a password with a bare @ or / is parsed into these, which errors would show.
    if (
        settings is None
        or "@" in settings.get("host", "") + settings.get("dbname", "")
        or not re.fullmatch(r"[\d,]*", settings.get("port", ""))
    ):
        raise DatabaseError(
            "the PostgreSQL URL is not valid; check the names of its parameters, and "
            "percent-encode any @, /, % or space in the password"
        )
    return {**settings, **reference}
