import json
from pathlib import Path

import datasketches
import pytest

from tests.cli.data import build_sketch, column, stored, write_lines


def test_inspect_describes_each_stored_row(cli):
    options = {"size": 8, "algorithm": "cvm2", "seed": 1234567, "keep_values": True}
    values = [f"user-{n}" for n in range(100)]
    write_lines("s.jsonl", [stored(values, (0, 1), options, size="XL", final=False)])
    (row,) = cli.rows("inspect s.jsonl --sample 2")
    sketch = build_sketch(values, **options)
    assert json.loads(row["sample"]) == sketch.sample()[:2]
    assert column([row], "by_size", "size", "algorithm", "seed", "final") == [
        ("XL", 8, "cvm2", "private", False)
    ]
    assert column([row], "retained", "cutoff", "bytes", "estimate") == [
        (len(sketch), sketch.cutoff, len(sketch.to_bytes()), sketch.estimate())
    ]


@pytest.mark.parametrize("format", ["table", "csv", "parquet"])
def test_inspect_reads_bare_sketches_of_both_formats(cli, format):
    theirs = datasketches.update_theta_sketch()
    for value in "abc":
        theirs.update(value)
    Path("theirs.bin").write_bytes(theirs.compact().serialize())
    Path("ours.bin").write_bytes(build_sketch("ab").to_bytes())
    write_lines("s.jsonl", [stored("a", (0, 1), site="x")])
    command = "inspect ours.bin theirs.bin s.jsonl"
    assert set(column(cli.rows(command), "file", "format", "size", "estimate")) == {
        ("ours.bin", "cvm", 4096, 2),
        ("theirs.bin", "theta", None, 3),
        ("s.jsonl", "cvm", 4096, 1),
    }
    cli.run_successfully(f"{command} --format {format} --output facts")
    assert b"theta" in Path("facts").read_bytes()


def test_inspect_ends_with_what_the_ids_were_hashed_as(cli):
    write_lines("s.jsonl", [stored("a", said="text", final=True), {"sketch": None}])
    assert [list(row.items())[-1] for row in cli.rows("inspect s.jsonl")] == [
        ("hashed_as", "text"),
        ("hashed_as", None),
    ]
    write_lines("s.jsonl", [{"hashed_as": "a key", **stored("a"), "hashed_as_": "integer"}])
    assert column(cli.rows("inspect s.jsonl"), "hashed_as", "hashed_as_") == [("a key", "integer")]


def test_inspect_refusals(cli):
    Path("cut.bin").write_bytes(build_sketch("ab").to_bytes()[:-1])
    Path("noise.bin").write_bytes(bytes(range(255, 0, -1)))
    write_lines("s.jsonl", [stored("a")])
    assert "cut.bin" in cli.capture_error("inspect cut.bin")
    assert "noise.bin" in cli.capture_error("inspect noise.bin")
    assert "--keep-values" in cli.capture_error("inspect s.jsonl --sample 3")


def test_size_gives_the_tight_and_the_proven_size(cli):
    tight, proven = cli.rows("size --error 5% --confidence 0.99")
    assert (tight["method"], tight["size"]) == ("tight", 2661)
    assert (proven["method"], proven["size"]) == ("proven", 145_546)
    assert tight["bytes_per_key"] == len(build_sketch(range(9999), size=2661).to_bytes())
