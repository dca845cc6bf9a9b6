"""Keeps result rows and their sketches in SQLite or PostgreSQL. Nothing here imports Beam."""

from typing import TYPE_CHECKING, Any

from cvm_beam.results.database.spec import DatabaseError, QuerySpec

if TYPE_CHECKING:
    from cvm_beam.results.database.writer import DatabaseWriter

__all__ = ["DatabaseError", "DatabaseWriter", "QuerySpec"]


def __getattr__(name: str) -> Any:
    """Imports SQLAlchemy only when it is needed."""
    if name != "DatabaseWriter":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from cvm_beam.results.database.writer import DatabaseWriter

    return DatabaseWriter
