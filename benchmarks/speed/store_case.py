"""Many small objects on a real S3 server, against the same files on the local disk."""

import json
import os
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

from benchmarks.speed.harness import (
    Case,
    Run,
    Scale,
    Summaries,
    run_alternately,
    summarize_runs,
    time_command,
)

_ROWS_A_FILE, _USERS = 100, 4000


def _measure_small_objects(scale: Scale) -> Summaries:
    from tests.conftest import tool
    from tests.io.stores.minio import Minio

    files = scale.get_row_count(1200)
    objects = {
        f"day={n % 30}/part-{n}.csv": "\n".join(
            ["user", *(f"u{(n * _ROWS_A_FILE + row) % _USERS}" for row in range(_ROWS_A_FILE))]
        ).encode()
        for n in range(files)
    }
    with tempfile.TemporaryDirectory() as directory:
        local, output = Path(directory, "events"), Path(directory, "count.jsonl")
        for name, content in objects.items():
            (local / name).parent.mkdir(parents=True, exist_ok=True)
            (local / name).write_bytes(content)

        def run_count(location: object) -> Run:
            command = [sys.executable, "-m", "cvm_beam", "count", location, "--value", "user"]
            run = time_command([*command, "--output", output])
            if json.loads(output.read_text())["estimate"] != min(files * _ROWS_A_FILE, _USERS):
                raise SystemExit(f"{location} gave {output.read_text()}")
            return run

        server = Minio(tool("minio"), directory)
        try:
            bucket = server.create_bucket(objects)
            contenders = {
                "from MinIO": lambda: run_count(bucket),
                "from disk": lambda: run_count(local),
            }
            with patch.dict(os.environ, server.environment):
                runs = run_alternately(contenders, scale.get_round_count(5, quick=3))
        finally:
            server.kill()
    return {name: summarize_runs(each) for name, each in runs.items()}


CASES = [
    Case(
        "small-objects",
        "`count` of 1,200 small CSV files",
        _measure_small_objects,
        compare=[("from MinIO", "from disk")],
    )
]
