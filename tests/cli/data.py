"""Small inputs, and stored rows made without a pipeline."""

import base64
import json
import random
from datetime import UTC, datetime
from pathlib import Path

from cvm_beam import Sketch

HOUR = 3600
DAY = 24 * HOUR
MONDAY = int(datetime(2026, 3, 2, tzinfo=UTC).timestamp())


def format_epoch_seconds(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")


def write_lines(path, records):
    Path(path).write_text("".join(json.dumps(record) + "\n" for record in records))


def visits(count=3000, days=10):
    """Visits to three sites by 400 users, in no order, a few with no user or no site."""
    rng = random.Random(1)
    return [
        {
            "ts": format_epoch_seconds(MONDAY + rng.randrange(days * DAY)),
            "site": rng.choice(["a", "a", "a", "b", "b", "c", None]),
            "user": f"u{rng.randrange(400)}" if rng.random() < 0.97 else None,
        }
        for _ in range(count)
    ]


def build_sketch(values, **options):
    sketch = Sketch(**options)
    sketch.update(list(values))
    return sketch


def stored(values, hours=None, options=None, said=None, **columns):
    """A stored row. `hours` is its window's start and end, in hours from MONDAY.

    `said` is what it says its ids were hashed as.
    """
    window = zip(("window_start", "window_end"), hours or (), strict=False)
    return {
        **{name: format_epoch_seconds(MONDAY + hour * HOUR) for name, hour in window},
        **columns,
        "sketch": base64.b64encode(build_sketch(values, **options or {}).to_bytes()).decode(),
        **({"hashed_as": said} if said else {}),
    }


def column(rows, *names):
    return [row[names[0]] if len(names) == 1 else tuple(row[n] for n in names) for row in rows]
