import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from cvm_beam import Query, count, rollup
from tests.cli.data import build_sketch, column, stored, visits, write_lines
from tests.results.support import count_run, get_rows

EVENTS = pa.Table.from_pylist([x | {"side": n % 2 or None} for n, x in enumerate(visits(1500))])
MEASURES = {"all": "user", "low": "user where user < 'u2'"}
SLIDING, CUMULATIVE = {"window": "3d", "every": "day"}, {"window": "week", "cumulative": True}


def count_events(**keywords):
    time = "ts" if {"window", "session_gap"} & keywords.keys() else None
    return count(EVENTS, Query(time=time, size=32, keep_sketch=True, **keywords))


def assert_same_counts(actual, expected):
    names = [name for name in expected.column_names if name != "run_coverage"]
    assert actual.select(names).to_pylist() == expected.select(names).to_pylist()
    assert not all(expected["exact"].to_pylist())


SLIDING_BY_SITE = {"by": ["site"], **SLIDING}
TOTALS = {"by": ["side", "site"], "totals": True, **CUMULATIVE}


@pytest.mark.parametrize(
    ("stored_windows", "question", "options"),
    [
        ({"window": "6h"}, SLIDING_BY_SITE, {}),
        ({"window": "day"}, SLIDING_BY_SITE, {"keep_values": True}),
        ({"window": "6h"}, SLIDING_BY_SITE, {"compact": True}),
        ({"window": "1h"}, {"window": "day", "timezone": "America/New_York"}, {}),
        ({"window": "day", "totals": True}, TOTALS, {}),
        ({"window": "day", "totals": True}, TOTALS, {"compact": True}),
        (SLIDING, SLIDING, {}),
        (SLIDING, {"by": ["site"]}, {"keep_values": True}),
        (CUMULATIVE, CUMULATIVE, {}),
        ({"session_gap": "1h"}, {}, {}),
    ],
    ids=str,
)
def test_a_rollup_equals_counting_the_events(stored_windows, question, options):
    rows = count_events(measures=MEASURES, by=["site", "side"], **stored_windows, **options)
    expected = count_events(measures=MEASURES, **question, **options)
    assert_same_counts(rollup(rows, keep_sketch=True, **question), expected)


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_the_command_writes_the_same_file_as_a_direct_count(cli, suffix):
    write_lines("visits.jsonl", visits(days=3))
    flags = "--by site --keep-sketch"
    command = f"count visits.jsonl --value user --time ts --size 128 {flags}"
    cli.run_successfully(f"{command} --window 1h --output hourly.{suffix}")
    cli.run_successfully(f"{command} --window 1d --output direct.{suffix}")
    cli.run_successfully(f"rollup hourly.{suffix} {flags} --window 1d --output rolled.{suffix}")
    assert Path(f"rolled.{suffix}").read_bytes() == Path(f"direct.{suffix}").read_bytes()


@pytest.mark.extended
def test_an_input_that_is_too_large_to_cache_gives_the_same_rows():
    """It is read twice, and merged in shards."""
    sketches = [build_sketch(range(start, start + 5000)).to_bytes() for start in (0, 3000, 6000)]
    keys = [str(row % 11) for row in range(2200)]
    table = pa.table({"k": keys, "sketch": [sketches[row % 3] for row in range(2199)] + [None]})
    pq.write_table(table, "large.parquet", use_dictionary=False, compression="none")
    assert Path("large.parquet").stat().st_size > 64 << 20
    expected = [build_sketch(range(11_000)).to_bytes()] * 10
    actual = rollup("large.parquet", "k", where="k <> '3'", keep_sketch=True)
    assert actual["sketch"].to_pylist() == expected


def test_size_and_compact_shrink_sketches():
    rows = pa.table({"sketch": [build_sketch(range(500)).to_bytes()]})
    for options in ({"size": 16}, {"compact": True}):
        expected = [build_sketch(range(500), **options).to_bytes()]
        assert rollup(rows, keep_sketch=True, **options)["sketch"].to_pylist() == expected


@pytest.mark.parametrize(
    ("spans", "flags"),
    [
        ([(23, 25)], "1d"),
        ([(0, 24)], "day --timezone Europe/Paris"),
        ([(0, 2)], "4h --every 1h"),
        ([(0, 168), (168, 336)], "week --every day"),
        ([(0, 168), (168, 336)], "week --cumulative"),
        ([(0, 48), (48, 72)], "2d --every day"),
    ],
)
def test_a_window_that_would_have_to_be_split_is_rejected(cli, spans, flags):
    write_lines("s.jsonl", [stored("ab", hours) for hours in spans])
    assert "s.jsonl, line 1: the stored window" in cli.capture_error(
        f"rollup s.jsonl --window {flags}"
    )


def test_early_rows_are_ignored_unless_their_window_has_no_other(cli):
    early, final = stored("ax", (0, 1), final=False), stored("ab", (0, 1), final=True)
    write_lines("s.jsonl", [early, final, final, stored("c", (1, 2), final=False)])
    assert "line 4: this window has early rows" in cli.capture_error("rollup s.jsonl")
    assert column(cli.rows("rollup s.jsonl --skip-unfinished"), "estimate") == [2]


def test_totals_are_used_only_where_they_keep_the_keys():
    rows = count_events(value="user", by=["site", "side"], totals=True)
    totals = rows.filter(pc.field("level") < 2)
    assert rollup(totals) == rollup(rows)
    with pytest.raises(ValueError, match=r"totals .* lack the key 'side'.*allow_partial=True"):
        rollup(totals, "side")
    with pytest.raises(ValueError, match="does not fit the keys side"):
        rollup(rows.drop_columns("site"), "side")


@pytest.mark.parametrize("partitions", [["measure", "level"], ["site"]])
def test_partition_directories_are_columns(partitions):
    rows = count_events(measures=MEASURES, by=["site", "side"], totals=True)
    pq.write_to_dataset(rows, "parts/run=1", partition_cols=partitions)
    assert rollup("parts", ["site", "side"]) == rollup(rows, ["site", "side"])


def create_random_row(values, seed, hours=None, **columns):
    return stored(values, hours, {"scores": "random", "size": 256, "seed": seed}, **columns)


def test_random_scores_merge_only_if_exact_or_disjoint(cli):
    write_lines("s.jsonl", [create_random_row(range(n, 20_000, 2), n, k=str(n)) for n in (0, 1)])
    assert "--disjoint" in cli.capture_error("rollup s.jsonl")
    (row,) = cli.rows("rollup s.jsonl --disjoint")
    assert row["estimate"] == pytest.approx(20_000, rel=0.2)
    write_lines("s.jsonl", [create_random_row(range(n, 100 + n), n, k=str(n)) for n in range(40)])
    assert column(cli.rows("rollup s.jsonl"), "estimate", "exact") == [(139, True)]


def test_a_replayed_random_row_counts_once(cli):
    rows = [create_random_row(range(5000), seed, (0, 1), final=True) for seed in (1, 2)]
    write_lines("both.jsonl", rows)
    write_lines("last.jsonl", rows[1:])
    assert cli.rows("rollup both.jsonl last.jsonl --disjoint") == cli.rows("rollup last.jsonl")


@pytest.mark.parametrize(("hours", "cause"), [((0, 2), "replay"), ((1, 3), "windows overlap")])
def test_disjoint_is_rejected_if_the_rows_contradict_it(cli, hours, cause):
    write_lines("s.jsonl", [create_random_row(range(900), *x) for x in ((1, (0, 2)), (2, hours))])
    assert cause in cli.capture_error("rollup s.jsonl --disjoint")


@pytest.mark.parametrize("option", [{"seed": 1}, {"algorithm": "cvm2"}, {"scores": "random"}])
def test_sketches_with_different_options_are_rejected(cli, option):
    write_lines("s.jsonl", [stored("a", site="x"), stored("b", None, option, site="y")])
    message = cli.capture_error("rollup s.jsonl")
    assert "line 1 and s.jsonl, line 2" in message and f"--{next(iter(option))}" in message


def test_having_and_top_apply_to_a_partial_window():
    rows = [count_run({2: users}, {"page": page}) for page, users in (("a", "x"), ("b", "xy"))]
    table = rollup(rows, "page", window="month", top=1, keep_sketch=True)
    assert get_rows(table, "page", "partial_reason") == [("b", "top 1; covers only 2026-03-02")]


@pytest.mark.parametrize("command", ["rollup", "overlap", "cohorts", "inspect"])
@pytest.mark.parametrize("output", ["corrupt.csv/out.csv", "out.xyz", "."])
def test_an_invalid_output_is_reported_before_any_input_is_read(cli, command, output):
    Path("corrupt.csv").write_text("sketch\n!\n")
    assert "base64" not in cli.capture_error(f"{command} corrupt.csv --output {output}")
    assert [path.name for path in Path().iterdir()] == ["corrupt.csv"]


def run_program(program):
    return subprocess.check_output([sys.executable, "-c", program], text=True).splitlines()


@pytest.mark.extended
def test_the_commands_do_not_import_beam():
    write_lines("s.jsonl", [stored("ab", (0, 1)), stored("b", (1, 2))])
    lines = run_program(
        "import sys; from cvm_beam.cli.main import main\n"
        "commands = 'rollup', 'overlap', 'cohorts', 'inspect'\n"
        "print(sum(main([x, 's.jsonl']) for x in commands), 'apache_beam' in sys.modules)"
    )
    assert lines[-1] == "0 False"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_memory_follows_the_result():
    """30 days of 1,000 full sketches are 984 MB, and their roll-up is 33 MB."""
    schema = pa.schema([("k", pa.string()), ("sketch", pa.binary())])
    with pq.ParquetWriter("days.parquet", schema, use_dictionary=False) as writer:
        for day in range(30):
            sketch = build_sketch(range(day * 5000, day * 5000 + 9000)).to_bytes()
            writer.write_table(
                pa.table([list(map(str, range(1000))), [sketch] * 1000], schema=schema)
            )
    lines = run_program(
        "from cvm_beam.cli.main import main\n"
        "main('rollup days.parquet --by k --keep-sketch -o out.parquet'.split())\n"
        "print(*(line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line))"
    )
    expected = build_sketch(range(29 * 5000 + 9000)).to_bytes()
    assert pq.read_table("out.parquet")["sketch"].to_pylist() == [expected] * 1000
    assert int(lines[-1]) < 400_000
