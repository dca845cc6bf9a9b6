"""The commands on stored results, reading from and writing to SQLite."""

import pytest

from tests.cli.data import column, write_lines

URL = "sqlite:///counts.db"


@pytest.mark.extended
def test_a_table_is_read_as_a_file_is_and_a_month_to_date_stays_partial(cli):
    def count_day(day):
        write_lines("events.jsonl", [{"user": x, "ts": f"2026-03-0{day}"} for x in ("a", day)])
        flags = f"--value user --time ts --window day --output-db {URL} --output-table days"
        cli.run_successfully(f"count events.jsonl {flags}")

    days = f"{URL} --table days"
    count_day(1)
    count_day(3)
    assert "2026-03-02" in cli.capture_error(f"rollup {days}")
    count_day(2)
    assert column(cli.rows(f"inspect {days}"), "estimate") == [2, 2, 2]
    for command in ("overlap", "cohorts", "rollup"):
        window = "--window month" * (command == "rollup")
        assert not cli.run_successfully(
            f"{command} {days} {window} --output-db {URL} --output-table {command}s"
        )
    rows = cli.rows(f"rollup {URL} --table rollups --window month")
    assert column(rows, "estimate", "partial_reason", "final") == [
        (4, "covers only 2026-03-01 to 2026-03-03", False)
    ]
    assert "is also an input" in cli.capture_error(f"rollup {days} --output counts.db --format csv")
