"""URLs, credentials, privileges, locks and outages, on SQLite and a real PostgreSQL."""

import contextlib
import logging
import signal
import sqlite3
import subprocess
import sys
import threading

import psycopg
import pyarrow as pa
import pytest

from cvm_beam.results.database import DatabaseError, DatabaseWriter
from cvm_beam.results.schema import Column
from tests.closed_port import CLOSED
from tests.database.servers import PASSWORD, Sqlite
from tests.database.support import DAILY, create_events
from tests.kafka.broker import wait_for

RETRY_WARNING = "retrying for up to 300 s"


@contextlib.contextmanager
def lock_table(database):
    """Yields a function that releases the lock."""
    if isinstance(database, Sqlite):
        connection = sqlite3.connect(database.path, isolation_level=None, check_same_thread=False)
        connection.execute("BEGIN IMMEDIATE")
    else:
        connection = psycopg.connect(database.url)
        connection.execute("LOCK TABLE counts IN SHARE MODE")  # CREATE INDEX takes this lock.
    with contextlib.closing(connection):
        yield connection.rollback


@pytest.fixture
def call_on_retry(caplog):
    """Returns a function that runs a callback once a retry has been logged."""
    threads = []
    # A command does not propagate its records to the root logger.
    logging.getLogger("cvm_beam.io.retry").addHandler(caplog.handler)

    def start_thread(callback):
        def wait_and_call():
            try:
                wait_for(lambda: RETRY_WARNING in caplog.text, pause=0.05)
            finally:
                callback()

        threads.append(threading.Thread(target=wait_and_call))
        threads[-1].start()

    yield start_thread
    logging.getLogger("cvm_beam.io.retry").removeHandler(caplog.handler)
    for thread in threads:
        thread.join()


@pytest.mark.servers
def test_a_lock_wait_is_logged_and_retried(job, call_on_retry):
    job.count(create_events([1]))
    with lock_table(job.database) as release:
        call_on_retry(release)
        assert RETRY_WARNING in job.count(create_events([1, 2])).err
    assert job.get_estimates() == [2]


@pytest.mark.servers
def test_a_statement_timeout_is_retried(postgres_job, call_on_retry, monkeypatch):
    postgres_job.count(create_events([1]))
    with lock_table(postgres_job.database) as release:
        monkeypatch.setenv("PGOPTIONS", "-c statement_timeout=500")
        call_on_retry(release)
        assert "statement timeout" in postgres_job.count(create_events([1, 2])).err
    assert postgres_job.get_estimates() == [2]


@pytest.mark.servers
def test_sigterm_stops_a_lock_wait(job):
    job.count(create_events([1]))
    arguments = job.get_arguments(job.write_events(create_events([1, 2])))
    command = [sys.executable, "-m", "cvm_beam", *arguments]
    with lock_table(job.database), subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        assert RETRY_WARNING.encode() in process.stderr.readline()
        process.send_signal(signal.SIGTERM)
        assert process.wait(20) != 0
    assert job.get_estimates() == [1]


@pytest.mark.servers
def test_rows_survive_a_crash_and_the_writer_waits_for_a_restart(postgres, call_on_retry, caplog):
    # No command has a flag for the timeout, so this uses the writer itself.
    columns = [Column("page", "key"), Column("estimate", "count")]
    with contextlib.closing(DatabaseWriter(postgres.url, "counts", columns)) as writer:
        writer.write(pa.table({"page": ["a"], "estimate": [1]}))
        postgres.kill()
        call_on_retry(postgres.start)
        writer.write(pa.table({"page": ["b"], "estimate": [2]}))
    assert postgres.run("SELECT sum(estimate) FROM counts") == [(3,)]
    writer = DatabaseWriter(postgres.url, "counts", columns, outage_seconds=0)
    with (
        lock_table(postgres),
        pytest.raises(DatabaseError, match=r"gave up after 0 s.*lock timeout"),
    ):
        writer.write(pa.table({"page": ["c"], "estimate": [1]}))
    assert "s3cr3t" not in caplog.text


@pytest.mark.servers
def test_a_full_disk_is_retried(tmp_path):
    """A private mount namespace holds a 1 MB file system, which is full until a retry is logged."""
    unshare = ["unshare", "--map-root-user", "--mount"]
    if subprocess.run([*unshare, "true"]).returncode:
        pytest.skip("needs a mount namespace")
    script = """
        mkdir disk && mount -t tmpfs -o size=1m tmpfs disk || exit
        count() {
            printf 'user\\n%b' "$2" | "$1" -m cvm_beam count - --value user \\
                --output-db sqlite:///disk/counts.db --output-table counts
        }
        count "$1" 'ann\\n'
        cat /dev/zero > disk/padding
        count "$1" 'ann\\nbo\\n' 2>&1 | while read -r x; do echo "$x"; rm -f disk/padding; done
        cp disk/counts.db .
    """
    command = [*unshare, "bash", "-c", script, "bash", sys.executable]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert RETRY_WARNING in output.stdout, output
    assert Sqlite(tmp_path).run("SELECT estimate FROM counts") == [(2,)]


@pytest.mark.servers
def test_a_password_may_be_a_reference(postgres_job, tmp_path, monkeypatch):
    job, server = postgres_job, postgres_job.database
    (tmp_path / "password").write_text(PASSWORD + "\n")
    monkeypatch.setenv("DB_PASSWORD", PASSWORD)
    monkeypatch.setenv("DB_URL", server.url)
    urls = map(server.create_url, ["env:DB_PASSWORD", f"file:{tmp_path}/password"])
    for day, job.url in enumerate([*urls, "env:DB_URL"], 1):
        job.count(create_events(range(day), day))
    assert job.get_estimates() == [1, 2, 3]
    job.url = server.create_url("wr0ng")
    error = job.get_error(create_events([1]))
    assert "authentication failed" in error and "wr0ng" not in error


@pytest.mark.servers
def test_a_revoked_login_is_not_retried(postgres):
    postgres.run("CREATE ROLE revoked PASSWORD 'pw'")
    postgres.run("CREATE DATABASE private")
    postgres.run("REVOKE CONNECT ON DATABASE private FROM PUBLIC")
    url = (
        postgres.create_url("pw").replace("counter", "revoked").removesuffix("postgres") + "private"
    )
    for attribute, expected in [("NOLOGIN", "not permitted"), ("LOGIN", "permission denied")]:
        postgres.run(f"ALTER ROLE revoked {attribute}")
        writer = DatabaseWriter(url, "counts", [Column("estimate", "count")], outage_seconds=0)
        with pytest.raises(DatabaseError, match=f"^cannot write.*{expected}"):
            writer.write(pa.table({"estimate": [1]}))


@pytest.mark.servers
def test_the_documented_privileges_suffice(postgres_job):
    job, server = postgres_job, postgres_job.database
    job.table = "public.counts"
    job.count(create_events([1]))
    server.run("CREATE USER clerk PASSWORD 'pw'; GRANT USAGE ON SCHEMA public TO clerk")
    server.run("GRANT SELECT, INSERT, UPDATE, DELETE ON counts, counts_cvm_sketches TO clerk")
    job.url = server.create_url("pw").replace("counter", "clerk")
    job.count(create_events([2]) + create_events([1], day=3), f"{DAILY} --write-mode merge")
    assert server.run("SELECT estimate FROM counts ORDER BY 1") == [(1,), (2,)]
    server.run("DROP TABLE counts_cvm_sketches")
    error = job.get_error(create_events([1]))
    assert "permission denied" in error and "counts_cvm_sketches" in error


@pytest.mark.servers
def test_a_database_that_is_not_utf8_is_rejected(postgres_job):
    postgres_job.database.run(
        "CREATE DATABASE latin ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0"
    )
    postgres_job.url = postgres_job.url.removesuffix("postgres") + "latin"
    assert "encoding is LATIN1" in postgres_job.get_error(create_events([1]))


def test_a_file_that_is_not_a_database_is_unchanged(sqlite_job):
    sqlite_job.database.path.write_text("user\nann\n" * 20)
    assert "not a database" in sqlite_job.get_error(create_events([1]))
    assert sqlite_job.database.path.read_text() == "user\nann\n" * 20


def test_a_deleted_sqlite_file_is_created_again(sqlite):
    columns = [Column("page", "key"), Column("estimate", "count")]
    with contextlib.closing(DatabaseWriter(sqlite.url, "counts", columns)) as writer:
        writer.write(pa.table({"page": ["a"], "estimate": [1]}))
        sqlite.path.unlink()
        writer.write(pa.table({"page": ["b"], "estimate": [2]}))
        assert sqlite.run("SELECT page FROM counts") == [("b",)]


def test_an_open_query_does_not_block_sqlite(sqlite_job):
    sqlite_job.count(create_events([1]))
    with contextlib.closing(sqlite3.connect(sqlite_job.database.path)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM counts").fetchall()
        assert sqlite_job.count(create_events([1, 2])).err == ""
    assert sqlite_job.get_estimates() == [2]


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        (f"mysql://me:s3cr3t@{CLOSED}/db", "sqlite:///FILE or postgresql://"),
        ("counts.db", "sqlite:///FILE"),
        ("sqlite:///:memory:", "must name a file"),
        ("sqlite:///counts.db?timeout=5", "takes no parameters"),
        (f"postgresql://me:s3cr3t%zz@{CLOSED}/db", "percent-encode"),
        (f"postgresql://me:a@s3cr3t@{CLOSED}/db", "percent-encode"),
        (f"postgresql://me:s3cr3t/a@{CLOSED}/db", "percent-encode"),
        (f"postgresql://me:1/s3cr3t@{CLOSED}/db", "percent-encode"),
    ],
    ids=range(8),
)
def test_an_invalid_url_is_rejected_and_not_shown(sqlite_job, url, expected):
    sqlite_job.url = url
    error = sqlite_job.get_error(create_events([1]))
    assert expected in error and "s3cr3t" not in error


def test_postgres_without_its_extra(sqlite_job, monkeypatch):
    monkeypatch.setitem(sys.modules, "psycopg", None)
    sqlite_job.url = f"postgresql://{CLOSED}/db"
    assert "pip install 'cvm-beam[postgres]'" in sqlite_job.get_error(create_events([1]))
