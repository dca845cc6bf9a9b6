"""Times as ISO 8601 text."""

from functools import lru_cache
from typing import Any

import numpy as np


@lru_cache(maxsize=1024)
def format_iso(micros: int) -> str:
    unit: Any = "us" if micros % 1000 else "ms" if micros % 1_000_000 else "s"
    return f"{np.datetime_as_string(np.datetime64(micros, 'us'), unit=unit)}Z"
