"""Imports Beam without its warning about BigQuery, which it gives whenever `gcp` is not installed.

That warning also gives the root logger a handler, as a side effect.
"""

import logging


def import_beam() -> None:
    def should_log(record: logging.LogRecord) -> bool:
        return not str(record.msg).startswith("apitools not found")

    placeholder = logging.NullHandler()
    logging.root.addFilter(should_log)
    logging.root.addHandler(placeholder)
    try:
        import apache_beam  # noqa: F401
    finally:
        logging.root.removeHandler(placeholder)
        logging.root.removeFilter(should_log)
