import contextlib
import os
import pty
import random
import re
import select
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from rich.cells import cell_len

from cvm_beam.cli.terminal import show_progress
from cvm_beam.windows.iso_format import format_iso
from cvm_beam.windows.lengths import parse_duration
from tests.cli.data import MONDAY, column, stored, write_lines

SPECIAL_KEYS = [
    *("=1+1", "+SUM(A1)", "-2+3", "@cmd", " =1", "\t=1", "'=1+1", "''=1", "'", "'s-Gravenhage"),
    *("-5", "007", "null", "(null)", "NA", "", " ", None, "a,b", 'say "hi"', "a\nb", "a\rb"),
    *("\x1b[31mred", "\x9b2J", "\u202eevil", "\u2028", "\x00", "\ufeffx", "日本語", "$x^$", "<b>&"),
]
_RANDOM = random.Random(1)
_ALPHABET = "'=-+@ \t\r\n,\"1aZ_./:\\(nul)\x00\x1b\x85\u2028\uff1d\xe9\U0001f600"
RANDOM_KEYS = {"".join(_RANDOM.choices(_ALPHABET, k=_RANDOM.randrange(1, 6))) for _ in range(600)}
ALL_KEYS = list(dict.fromkeys([*SPECIAL_KEYS, '"(null)"', "\\n", "a", "a ", *sorted(RANDOM_KEYS)]))


@contextlib.contextmanager
def open_terminal(monkeypatch, stream):
    """Makes a stream a real terminal, and yields a function that reads what it was sent."""
    controller, device = pty.openpty()

    def read(timeout=0.2):
        output = b""
        while select.select([controller], [], [], timeout)[0]:
            output, timeout = output + os.read(controller, 65536), 0.02
        return output.decode().replace("\r\n", "\n")

    with open(device, "w") as file, monkeypatch.context() as patch:
        patch.setattr(sys, stream, file)
        yield read
    os.close(controller)


def store_keys(keys):
    """Stores a row for each key, with a unique count, and returns the command that reads them."""
    rows = [stored(range(index + 1), (0, 1), key=key) for index, key in enumerate(keys)]
    write_lines("keys.jsonl", rows)
    return "rollup keys.jsonl --by key"


@pytest.fixture
def special_keys(cli):
    return store_keys(SPECIAL_KEYS)


def escape_csv_key(key):
    """The manual's rule, in "Keys stay text"."""
    if key is None:
        return ""
    text = key.lstrip("'")
    is_formula = text.lstrip().startswith(tuple("=+-@\uff1d")) and not re.fullmatch(
        r"-\d+(\.\d+)?", text
    )
    return f"'{key}" if is_formula or text[:1] in ("", "\t", "\r") else key


@pytest.mark.extended
def test_every_key_is_written_as_text_and_read_back_unchanged(cli):
    command, expected = store_keys(ALL_KEYS), {key: n + 1 for n, key in enumerate(ALL_KEYS)}
    for suffix in ("csv", "jsonl", "parquet"):
        cli.run_successfully(f"{command} --keep-sketch --output again.{suffix}")
        rows = cli.rows(f"rollup again.{suffix} --by key")
        assert dict(column(rows, "key", "estimate")) == expected, suffix
    cells = {int(row[1]): row[0] for row in cli.csv(command)[1:]}
    assert cells == {count: escape_csv_key(key) for key, count in expected.items()}
    assert {"'=1+1", "'s-Gravenhage", "007", "-5"} <= set(cells.values())


def test_different_keys_look_different_in_a_table(cli):
    write_lines("s.jsonl", [stored("a", key=key) for key in ALL_KEYS])
    _, *lines = (
        cli.run_successfully("rollup s.jsonl --by key --format table")
        .removesuffix("\n")
        .split("\n")
    )
    assert len({re.sub(r"( +1){3} +yes$", "", line) for line in lines}) == len(ALL_KEYS)


@pytest.mark.parametrize("format", ["", "--format csv", "--format jsonl"])
def test_nothing_in_a_key_acts_on_a_terminal(cli, special_keys, monkeypatch, format):
    with open_terminal(monkeypatch, "stdout") as read:
        cli.run_successfully(f"{special_keys} {format}")
        lines = read().removesuffix("\n").split("\n")
    assert len(lines) == len(SPECIAL_KEYS) + ("jsonl" not in format)
    assert all(line.isprintable() for line in lines)
    assert any("日本語" in line for line in lines)
    if not format:
        assert len({cell_len(line) for line in lines[1:]}) == 1


def test_nothing_in_a_message_acts_on_a_terminal(cli, special_keys):
    assert cli.capture_error(f"{special_keys} --output", "\x1b[2J\n/x.xyz").strip().isprintable()


def test_keys_named_like_result_columns(cli):
    write_lines("e.jsonl", [{"u": 1, "estimate": "low", "by_lower": "x", "lower": "y"}])
    keys = "--by estimate --by lower --by by_lower"
    outcome = cli(f"count e.jsonl --value u {keys} --keep-sketch --output s.csv")
    assert "written as 'by_estimate'" in outcome.err
    rows = cli.rows(f"rollup s.csv {keys}")
    assert column(rows, "by_estimate", "by_by_lower", "by_lower", "estimate") == [
        ("low", "y", "x", 1)
    ]


def test_output_keeps_a_files_mode_and_links(cli, special_keys):
    Path("real.csv").touch(mode=0o600)
    Path("link.csv").symlink_to("real.csv")
    cli.run_successfully(f"{special_keys} --output link.csv")
    assert Path("link.csv").is_symlink() and Path("real.csv").stat().st_mode & 0o777 == 0o600
    assert Path("real.csv").read_bytes().decode() == cli.run_successfully(special_keys)


def test_a_full_disk_is_one_line(cli, special_keys):
    assert "No space left" in cli.capture_error(f"{special_keys} --output /dev/full")


@pytest.mark.extended
def test_a_closed_pipe_ends_quietly():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "cvm_beam", "size"]
    process = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (process.returncode, process.stderr) == (141, b"")


@pytest.mark.extended
def test_progress_shows_on_a_terminal_and_is_erased(monkeypatch):
    totals = iter([(10, 10)])

    class FakeProgress:
        @property
        def totals(self):
            return next(totals, (1244, 60))

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("cvm_beam.io.file_reader.PROGRESS", FakeProgress())
    monkeypatch.setattr("cvm_beam.cli.terminal.PROGRESS_DELAY_SECONDS", 0)
    with open_terminal(monkeypatch, "stderr") as read:
        with show_progress(total_bytes=200):
            output = ""
            while "1,234 rows, 25% of the input read" not in output:
                chunk = read(timeout=30)
                assert chunk
                output += chunk
        assert read(timeout=30).endswith("\x1b[2K")


@pytest.mark.parametrize("window", ["", "--window 1h"])
def test_a_chart_shows_keys_as_text(cli, window):
    keys = ["$x^$", "<script>&", "_hidden", "\x1b[31m", None]
    write_lines("s.jsonl", [stored("ab", (0, 1), key=key) for key in keys])
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        cli.run_successfully(f"rollup s.jsonl --by key {window} --plot chart.svg")
    texts = {node.text for node in ElementTree.parse("chart.svg").iterfind(".//{*}text")}
    assert {"$x^$", "<script>&", "_hidden", "\\x1b[31m", "(null)"} <= texts


@pytest.fixture
def draw_chart(cli, monkeypatch):
    """Returns a function that rolls up stored rows, and returns the axes of their chart."""
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))

    def draw(rows, flags):
        write_lines("s.jsonl", rows)
        cli.run_successfully(f"rollup s.jsonl --by k {flags} --plot chart.png")
        return figures.pop().axes[0]

    return draw


@pytest.mark.parametrize(
    ("flags", "title", "end_hours"),
    [
        ("--window 2d --every 1d", "sliding 2d window every 1d", [24, 48, 72]),
        ("--window week --every day --cumulative", "cumulative by week", [24, 48]),
    ],
)
def test_a_chart_draws_overlapping_windows_at_their_ends(draw_chart, flags, title, end_hours):
    axes = draw_chart([stored("a", hours, k="x") for hours in [(0, 24), (24, 48)]], flags)
    assert axes.get_title("left") == f"Distinct values by k, {title}"
    seconds = axes.lines[0].get_xdata().astype("datetime64[s]").astype(int).tolist()
    assert seconds[: len(end_hours)] == [MONDAY + hour * 3600 for hour in end_hours]


def test_a_chart_draws_the_largest_keys_with_bounds_and_gaps(cli, draw_chart):
    rows = [
        stored(range(2**key), hours, {"size": 256}, k=str(key))
        for key in range(10)
        for hours in [(0, 1), (1, 2), (5, 6)]
    ]
    axes = draw_chart(rows, "--window 1h")
    largest = cli.rows("rollup s.jsonl --by k --window 1h")[9]
    assert axes.get_title("left") == "Distinct values by k (the largest 8 of 10)"
    expected = [largest["estimate"], largest["estimate"], np.nan, largest["estimate"]]
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), expected)
    bounds = set(axes.collections[0].get_paths()[0].vertices[:, 1])
    assert len(bounds) == 2 and bounds == {largest["lower"], largest["upper"]}


def test_an_empty_chart_and_a_missing_extra(cli, monkeypatch):
    Path("empty.jsonl").touch()
    cli.run_successfully("rollup empty.jsonl --window 1h --plot chart.png")
    assert Path("chart.png").read_bytes().startswith(b"\x89PNG")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert re.search(
        r"pip install .*\[plot\]", cli.capture_error("rollup empty.jsonl --plot chart.png")
    )


def test_durations_and_times():
    lengths = [parse_duration("--x", text, True) / 1e6 for text in ("0", "250ms", "1.5h", "1h30m")]
    assert lengths == [0, 0.25, 5400, 5400]
    assert format_iso(-1_500_000) == "1969-12-31T23:59:58.500Z"
    assert format_iso(1) == "1970-01-01T00:00:00.000001Z"
