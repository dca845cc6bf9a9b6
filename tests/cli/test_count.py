import base64
import json
import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import datasketches
import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.io.filesystems import FileSystems
from apache_beam.transforms import trigger

from cvm_beam import Sketch, size_for
from cvm_beam.results.count import BYTES_PER_THREAD
from tests.cli.data import (
    DAY,
    HOUR,
    MONDAY,
    build_sketch,
    column,
    format_epoch_seconds,
    visits,
    write_lines,
)

COUNT = "count visits.jsonl --value user"
VISITS = visits()


@pytest.fixture(autouse=True)
def write_visits(cli):
    write_lines("visits.jsonl", VISITS)


def get_seconds(visit):
    return int(datetime.fromisoformat(visit["ts"]).timestamp())


def create_fixed_assigner(size):
    return lambda visit: [
        (get_seconds(visit) // size * size, get_seconds(visit) // size * size + size)
    ]


def create_sliding_assigner(size, period):
    def get_spans(visit):
        latest = get_seconds(visit) // period * period
        return [
            (start, start + size) for start in range(latest, get_seconds(visit) - size, -period)
        ]

    return get_spans


def create_local_assigner(days, weekdays=range(7)):
    def get_spans(visit):
        local = datetime.fromtimestamp(get_seconds(visit), ZoneInfo("America/New_York"))
        midnight = local.replace(hour=0, minute=0, second=0)
        starts = [midnight - timedelta(back) for back in range(days)]
        kept = [start for start in starts if start.weekday() in weekdays]
        return [(start.timestamp(), (start + timedelta(days)).timestamp()) for start in kept]

    return get_spans


@pytest.mark.extended
@pytest.mark.parametrize(
    ("flags", "get_spans"),
    [
        ("--window 1d", create_fixed_assigner(DAY)),
        ("--window 7d --every 1d", create_sliding_assigner(7 * DAY, DAY)),
        ("--window 50h --every 20h", create_sliding_assigner(50 * HOUR, 20 * HOUR)),
        ("--window day --timezone America/New_York", create_local_assigner(1)),
        ("--window week --every day --timezone America/New_York", create_local_assigner(7)),
        ("--window 10d --every week --timezone America/New_York", create_local_assigner(10, [0])),
    ],
)
def test_estimates_and_true_counts_in_each_kind_of_window(cli, flags, get_spans):
    users = defaultdict(set)
    for visit in VISITS:
        for start, end in get_spans(visit):
            users[format_epoch_seconds(start), format_epoch_seconds(end), visit["site"]].add(
                visit["user"]
            )
    rows = cli.rows(f"{COUNT} --by site --time ts {flags} --size 32 --exact")
    assert len(rows) == len(users)
    for row in rows:
        expected = users[row["window_start"], row["window_end"], row["site"]] - {None}
        assert row["true_count"] == len(expected)
        assert row["estimate"] == round(build_sketch(expected, size=32).estimate())
        assert row["exact"] == (len(expected) <= 32)
    assert any(row["estimate"] != row["true_count"] for row in rows)


@pytest.mark.extended
def test_sessions_span_files_and_agree_with_duckdb(cli):
    for part in range(3):
        write_lines(f"part{part}.jsonl", VISITS[part::3])
    rows = cli.rows("count part*.jsonl --value user --by site --time ts --session-gap 1h --exact")
    expected = duckdb.sql("""
        with events as (select site, "user", epoch(ts::timestamp) t from 'visits.jsonl'),
        marked as (select *, coalesce(t - lag(t) over w >= 3600, true)::int opens
                   from events window w as (partition by site order by t)),
        numbered as (select *, sum(opens) over (partition by site order by t) n from marked)
        select min(t), max(t) + 3600, site, count(distinct "user") from numbered group by site, n
    """).fetchall()
    assert len(rows) == len(expected) > 100
    assert set(column(rows, "window_start", "window_end", "site", "true_count")) == {
        (format_epoch_seconds(start), format_epoch_seconds(end), site, count)
        for start, end, site, count in expected
    }
    assert column(rows, "estimate") == column(rows, "true_count")


def test_an_event_exactly_one_gap_later_starts_a_new_session(cli):
    write_lines(
        "e.jsonl", [{"u": t, "ts": format_epoch_seconds(MONDAY + t)} for t in (0, 15, 8, 25)]
    )
    rows = cli.rows("count e.jsonl --value u --time ts --session-gap 10s --exact")
    assert column(rows, "estimate", "true_count") == [(3, 3), (1, 1)]


@pytest.mark.extended
@pytest.mark.parametrize("flags", ["--window 1h", "--session-gap 1h"])
def test_no_window_goes_through_beams_quadratic_trigger_driver(cli, flags, monkeypatch):
    monkeypatch.delattr(trigger.GeneralTriggerDriver, "process_elements")
    monkeypatch.delattr(trigger.GeneralTriggerDriver, "process_timer")
    assert len(cli.rows(f"{COUNT} --by site --time ts {flags} --runner DirectRunner")) > 100


def test_columns_and_rows_come_in_a_fixed_order(cli):
    header, *rows = cli.csv(f"{COUNT} --by site --time ts --window week --exact --keep-sketch")
    assert " ".join(header) == (
        "window_start window_end site estimate lower upper exact true_count sketch hashed_as "
        "measure_definition id_rule run_coverage"
    )
    weeks = ["2026-03-02T00:00:00Z", "2026-03-09T00:00:00Z"]
    assert [(row[0], row[2]) for row in rows] == [
        (w, s) for w in weeks for s in ("a", "b", "c", "")
    ]


def test_combinations_nested_paths_and_null_markers(cli):
    pairs = [("ab", "c"), ("a", "bc"), ("a", "bc"), ("NA", "c"), ("x", None)]
    records = [{"who": {"first": a, "last": b}, "k": "some"} for a, b in pairs]
    write_lines("e.jsonl", [*records, {"who": {"first": None, "last": None}, "k": "none"}])
    rows = cli.rows("count e.jsonl --value who.first --value who.last --by k --null NA --exact")
    assert column(rows, "k", "estimate", "true_count") == [("none", 0, 0), ("some", 2, 2)]


def test_native_ids_apply_to_values_while_keys_stay_text(cli):
    pq.write_table(pa.table({"v": [1, 2], "k": [7, 7]}), "1.parquet")
    pq.write_table(pa.table({"v": [1.0, float("nan")], "k": [7.0, 7.0]}), "2.parquet")
    pq.write_table(pa.table({"v": ["1", "2"], "k": ["7", "7"]}), "3.parquet")
    pq.write_table(pa.table({"v": [b"1"], "k": ["7"]}), "4.parquet")
    command = "count *.parquet --value v --by k --exact"
    native = cli.rows(command, "--ids", "native")
    assert column(native, "k", "estimate", "true_count") == [("7", 4, 4)]
    assert column(cli.rows(command), "k", "estimate", "true_count") == [("7", 2, 2)]


def test_native_ids_in_a_json_field_of_mixed_types(cli):
    write_lines("e.jsonl", [{"v": v, "k": k} for v, k in [(42, 7), ("42", "7"), (42.0, 7)]])
    rows = cli.rows("count e.jsonl --value v --by k --ids native --exact")
    assert column(rows, "k", "estimate", "true_count") == [("7", 2, 2)]


def test_sketch_options_reach_the_sketch(cli):
    flags = "--error 20% --confidence 0.9 --algorithm dond-discrete --bits 20 --seed 5"
    (row,) = cli.rows(f"{COUNT} {flags} --keep-values")
    options = {"algorithm": "dond-discrete", "bits": 20, "seed": 5, "keep_values": True}
    size = size_for(0.2, 0.9, "dond-discrete")
    expected = build_sketch(column(VISITS, "user"), size=size, **options)
    assert Sketch.from_bytes(base64.b64decode(row["sketch"])) == expected
    assert (row["lower"], row["upper"]) == pytest.approx(expected.bounds(0.9), abs=1)


@pytest.mark.parametrize("window", ["", "--time ts --window month", "--time ts --session-gap 1d"])
def test_random_scores(cli, window):
    random = "--scores random --seed 1 --size 128 --confidence 0.9999"
    (row,) = cli.rows(f"{COUNT} {random} {window} --exact")
    assert not row["exact"]
    assert row["lower"] <= row["true_count"] <= row["upper"] < 2 * row["true_count"]


def test_datasketches_reads_the_theta_format(cli):
    (row,) = cli.rows(f"{COUNT} --size 64 --sketch-format theta")
    theta = datasketches.compact_theta_sketch.deserialize(base64.b64decode(row["sketch"]))
    assert (theta.num_retained, round(theta.get_estimate())) == (64, row["estimate"])


@pytest.mark.parametrize("content", ["", "user,site\n"])
def test_empty_input_counts_zero(cli, content):
    Path("empty.csv").write_text(content)
    assert cli.csv("count empty.csv --value user --exact") == [
        ["estimate", "lower", "upper", "exact", "true_count"],
        ["0", "0", "0", "true", "0"],
    ]


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("count absent.csv --value user", "absent.csv"),
        ("count visits.jsonl --value usr", "site"),
        ("count visits.jsonl", "--value"),
        (f"{COUNT} --windw 1h", "did you mean --window?"),
        (f"{COUNT} --exa", "unknown option --exa"),
        (f"{COUNT} -x", "-x"),
        (f"{COUNT} --direct_num_workers many", "direct_num_workers"),
        (f"{COUNT} --runner Nowhere", "Nowhere"),
        (f"{COUNT} --runner FlinkRunner", "--temp_location"),
        (f"{COUNT} --window 1h", "--time"),
        (f"{COUNT} --time ts", "--window"),
        (f"{COUNT} --time ts --window 1w", "7d"),
        (f"{COUNT} --time ts --window 0s", "longer than zero"),
        (f"{COUNT} --time ts --every 1h", "--window"),
        (f"{COUNT} --time ts --window 1h --every 2h", "no window"),
        (f"{COUNT} --time ts --window month --every 1d", "30d"),
        (f"{COUNT} --time ts --window day --every 1h", "24h"),
        (f"{COUNT} --time ts --window 1h --session-gap 1h", "--session-gap"),
        (f"{COUNT} --time ts --window day --timezone Mars/Olympus", "Mars/Olympus"),
        (f"{COUNT} --size 0", "size"),
        (f"{COUNT} --size 9 --error 0.1", "not both"),
        (f"{COUNT} --confidence 95", "between 0 and 1"),
        (f"{COUNT} --by site --by site", "twice"),
        (f"{COUNT} --sketch-format theta --scores random", "--scores hash"),
        (f"{COUNT} --sketch-format theta --keep-values", "--keep-values"),
        (f"{COUNT} --output visits.jsonl/out.csv", "visits.jsonl/out.csv"),
        (f"{COUNT} --output .", "directory"),
        (f"{COUNT} --output out.xlsx", "--format"),
        (f"{COUNT} --output ./visits.jsonl", "also an input"),
        (f"{COUNT} --output a.jsonl --bad-rows a.jsonl", "also --output"),
        (f"{COUNT} --bad-rows -", "needs a file"),
        (f"{COUNT} --plot chart.gif", ".svg"),
        (f"{COUNT} --algorithm dond-discrete --bits 1 --size 4", "bits"),
        ("frobnicate", "count"),
        ("", "COMMAND"),
    ],
)
def test_invalid_commands_are_rejected(cli, command, expected):
    assert expected in cli.capture_error(command)


@pytest.fixture
def bad_file(cli):
    rows = [f"u{n},{'soon' if n == 7 else format_epoch_seconds(MONDAY)}" for n in range(10)]
    Path("bad.csv").write_text("\n".join(["user,ts", *rows]))
    return "count bad.csv --value user --time ts --window 1h"


def test_a_failed_run_leaves_every_file_as_it_was(cli, bad_file, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    Path("out.csv").write_text("yesterday's result")
    Path("out.png").write_text("yesterday's chart")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    message = cli.capture_error(f"{bad_file} --output out.csv --plot out.png")
    assert "bad.csv" in message and "line 9" in message and "soon" in message
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_bad_rows_are_set_aside_and_counted(cli, bad_file):
    outcome = cli(f"{bad_file} --bad-rows aside.jsonl --format jsonl")
    assert (outcome.status, json.loads(outcome.out)["estimate"]) == (0, 9)
    assert outcome.err == "cvm-beam: 1 bad row was not counted; see aside.jsonl\n"
    bad_row = json.loads(Path("aside.jsonl").read_text())
    assert (
        bad_row["line"] == 9 and "soon" in bad_row["cause"] and bad_row["file"].endswith("bad.csv")
    )


def test_days_start_at_midnight_in_the_given_zone(cli):
    _, *rows = cli.csv(f"{COUNT} --time ts --window 1d --timezone Asia/Tokyo")
    assert {row[0][10:] for row in rows} == {"T15:00:00Z"}


WORKERS = "--runner DirectRunner --direct_running_mode multi_processing --direct_num_workers 2"


@pytest.mark.exhaustive
def test_worker_processes_give_the_same_bytes(cli):
    for part in range(4):
        write_lines(f"part{part}.jsonl", VISITS[part::4])
    flags = "--value user --by site --time ts --window 1d --size 32 --exact --keep-sketch"
    assert cli.run_successfully(f"count {WORKERS} part*.jsonl {flags}") == cli.run_successfully(
        f"count visits.jsonl {flags}"
    )


@pytest.mark.extended
@pytest.mark.parametrize("runner", ["", "--runner DirectRunner"])
def test_threads_give_the_same_bytes(cli, runner, monkeypatch):
    # With the padding, the input is large enough for three threads.
    for part in range(3):
        table = pa.Table.from_pylist(VISITS[part::3])
        padding = [bytes(BYTES_PER_THREAD), *[None] * (len(table) - 1)]
        table = table.append_column("padding", pa.array(padding))
        pq.write_table(table, f"{part}.parquet", compression="none")
    flags = "--value user --by site --time ts --window 1d --size 32 --totals --keep-sketch"
    expected = cli.run_successfully(f"count visits.jsonl {flags}")
    monkeypatch.setattr(pa, "cpu_count", lambda: 3)
    assert cli.run_successfully(f"count *.parquet {flags} {runner}") == expected


@pytest.mark.extended
def test_a_pipeline_records_the_spelling_of_numeric_ids(cli):
    Path("e.csv").write_text(
        f"u,ts\n007,{format_epoch_seconds(MONDAY)}\n012,{format_epoch_seconds(MONDAY)}\n"
    )
    command = "count e.csv --value u --time ts --window 1d --keep-sketch"
    (row,) = cli.rows(f"{command} --runner DirectRunner")
    assert '{"u"' in row["run_coverage"] and [row] == cli.rows(command)


@pytest.mark.slow
def test_an_error_in_a_worker_process_is_one_line(cli, bad_file):
    command = [sys.executable, "-m", "cvm_beam", *bad_file.split(), *WORKERS.split()]
    process = subprocess.run(command, capture_output=True, text=True)
    assert (process.returncode, process.stdout, process.stderr) == (
        2,
        "",
        cli.capture_error(bad_file),
    )


@pytest.mark.extended
@pytest.mark.parametrize("lost_file", [r".*/results", r".*/results\w+"], ids=["index", "part"])
def test_lost_staged_results_are_not_an_empty_result(cli, lost_file, monkeypatch):
    exists = FileSystems.exists
    monkeypatch.setattr(
        FileSystems, "exists", lambda path: not re.fullmatch(lost_file, path) and exists(path)
    )
    assert "--temp_location" in cli.capture_error(f"{COUNT} --runner DirectRunner")


@pytest.mark.extended
@pytest.mark.parametrize(("ids", "imports_pandas"), [("text", False), ("native", True)])
def test_the_program_counts_nanoseconds_and_imports_pandas_only_for_native_ids(ids, imports_pandas):
    pq.write_table(pa.table({"t": pa.array([1, 2, 2], pa.timestamp("ns"))}), "t.parquet")
    program = "import sys, cvm_beam.cli.main as m; m.main(); print('pandas' in sys.modules)"
    flags = ["count", "t.parquet", "--value=t", "--exact", f"--ids={ids}"]
    output = subprocess.check_output([sys.executable, "-c", program, *flags], text=True)
    assert output.split()[1:] == ["2,2,2,true,2", str(imports_pandas)]


@pytest.mark.parametrize(
    "command",
    ["count a.csv --value a --where", "count a.csv --value a --having", "rollup a --where"],
)
def test_a_second_condition_does_not_replace_the_first(cli, command):
    flag = command.split()[-1]
    assert f"{flag} is given twice" in cli.capture_error(command, "a > 1", flag, "b > 1")
