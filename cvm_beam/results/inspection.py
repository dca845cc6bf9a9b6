"""What stored sketches are."""

import json
from typing import Any

import numpy as np
import pyarrow as pa

from cvm_beam.results import schema
from cvm_beam.results.reader import StoredRows
from cvm_beam.results.schema import COUNT_COLUMNS, COUNT_NAMES, Column, create_role_column
from cvm_beam.results.sketch_encoding import to_binary
from cvm_beam.sketch import Sketch
from cvm_beam.sketch.accumulator import get_options
from cvm_beam.sketch.byte_format import has_sketch_magic
from cvm_beam.sketch.options import DEFAULT_SEED

_FACTS = [
    *(Column(name, "text") for name in ("format", "algorithm", "scores", "seed")),
    *(Column(name, "count") for name in ("bits", "size", "retained")),
    *(Column("cutoff", "ratio"), Column("keeps_values", "flag"), Column("bytes", "count")),
    *COUNT_COLUMNS,
]
_NULL_FACTS = dict.fromkeys(("retained", "bytes", *COUNT_NAMES), 0) | {"exact": True}
_FILE, _SAMPLE = Column("file", "text"), Column("sample", "text")
_RESERVED = {*schema.RESULT_COLUMNS, *(column.name for column in (_FILE, *_FACTS, _SAMPLE))}


def inspect(
    files: Any, *, sample: int = 0, confidence: float = 0.95, **keywords: Any
) -> tuple[list[Column], pa.Table]:
    """Returns a table with a row for each sketch, and its columns, which say which are keys."""
    if sample < 0:
        raise ValueError(f"--sample must not be negative; got {sample}")
    stored = StoredRows(files, keywords, accepts_sketch_files=True)
    rows = [_NULL_FACTS] * len(stored)
    for indexes, sketches, cells in stored.read_sketches(np.arange(len(stored))):
        counts = np.transpose(schema.round_counts(*sketches.estimate(confidence))).tolist()
        described = sketches.to_sketches(), to_binary(cells).to_pylist(), counts
        for index, sketch, data, numbers in zip(indexes, *described, strict=True):
            rows[index] = row = _describe_sketch(sketch, data, keywords.get("size"))
            row |= zip(COUNT_NAMES, numbers, strict=True)
            if sample and not row["keeps_values"]:
                raise ValueError(f"{stored.locate(index)}: --sample needs --keep-values")
            if sample:
                row["sample"] = json.dumps(
                    sketch.sample()[:sample], ensure_ascii=False, default=str
                )
    facts = schema.create_table([*_FACTS, _SAMPLE], rows)

    columns: dict[Column, Any] = {}
    if len(stored.sources) > 1:
        columns[_FILE] = stored.metadata.map(lambda each: each.source.name).to_arrow()
    for index, column in enumerate(schema.WINDOW_COLUMNS if any(stored.spans.values) else ()):
        columns[column] = stored.spans.map(lambda x: x and x[index]).to_arrow(pa.int64())  # noqa: B023
    keys = schema.get_key_names(list(stored.keys), _RESERVED)
    columns |= zip((Column(name, "key") for name in keys), stored.keys.values(), strict=True)
    columns |= zip(_FACTS, facts.columns, strict=False)
    roles = (create_role_column(role, keys) for role in schema.ROLE_VERSIONS)
    for column in (schema.FINAL_COLUMN, _SAMPLE, *roles):
        name = column.name.rstrip("_")
        values = [getattr(each, name, None) for each in stored.metadata.values]
        cells = facts[name] if column == _SAMPLE else pa.array(values).take(stored.metadata.codes)
        if name == schema.HASHED_AS or cells.null_count < len(cells):
            columns[column] = cells
    return list(columns), schema.build_table(columns)


def _describe_sketch(sketch: Sketch, data: bytes, theta_size: int | None) -> dict[str, Any]:
    options, is_theta = get_options(sketch), not has_sketch_magic(data)
    # The seed itself is hidden, since a private one keeps chosen ids from skewing a count.
    seed = "default" if options.seed == DEFAULT_SEED else "private"
    return {
        "format": "theta" if is_theta else "compact" if options.compact else "cvm",
        "algorithm": options.algorithm.name,
        "scores": "random" if options.random else "hash",
        "seed": None if options.random else seed,
        "bits": options.bits,
        "size": theta_size if is_theta else options.size,
        "retained": len(sketch),
        "cutoff": float(sketch.cutoff),
        "keeps_values": options.keep_values,
        "bytes": len(data),
        "exact": sketch.is_exact,
    }
