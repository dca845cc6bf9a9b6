"""A real PostgreSQL on loopback, and a SQLite file with the same interface."""

import contextlib
import os
import shutil
import signal
import sqlite3
import subprocess
import tempfile
import urllib.parse
from datetime import UTC, datetime
from pathlib import Path

import psycopg
import pytest

from tests.conftest import tool
from tests.kafka.broker import find_free_ports, wait_for

PASSWORD = "s3cr3t p@ss/word"


class Postgres:
    """Its default is not to wait for the disk, so only a writer that insists survives a kill."""

    def __init__(self):
        self.programs = Path(tool("initdb")).resolve().parent
        # PostgreSQL will not run as root, and another user cannot enter pytest's own directories.
        self._directory = Path(tempfile.mkdtemp(prefix="cvm-beam-postgres-"))
        self._user_keywords = {"user": "nobody"} if os.getuid() == 0 else {}
        if self._user_keywords:
            shutil.chown(self._directory, "nobody")
        (self._directory / "password").write_text(PASSWORD)
        (self._directory / "password").chmod(0o644)
        login = ["--username=counter", "--pwfile=password", "--auth=scram-sha-256"]
        initdb = [
            self.programs / "initdb",
            "data",
            *login,
            "-E",
            "UTF8",
            "--no-locale",
            "--no-sync",
        ]
        subprocess.run(
            initdb, cwd=self._directory, check=True, capture_output=True, **self._user_keywords
        )
        (self.port,) = find_free_ports(1)
        self.url = self.create_url(urllib.parse.quote(PASSWORD, safe=""))
        self._process = None
        self.start()

    def create_url(self, password):
        return f"postgresql://counter:{password}@127.0.0.1:{self.port}/postgres"

    def start(self):
        if self._process is not None:
            return
        settings = {"listen_addresses": "127.0.0.1", "unix_socket_directories": ""}
        settings |= {"port": self.port, "timezone": "Asia/Tokyo"}
        settings |= {"synchronous_commit": "off", "wal_writer_delay": "10s"}
        command = [self.programs / "postgres", "-D", "data"]
        command += [f"--{name}={value}" for name, value in settings.items()]
        with (self._directory / "log").open("a") as log:
            self._process = subprocess.Popen(
                command, cwd=self._directory, stdout=log, stderr=log, **self._user_keywords
            )
        wait_for(self._is_ready, pause=0.1)

    def kill(self):
        """Kills the server and its children, with SIGKILL."""
        if self._process is None:
            return
        pid = self._process.pid
        os.kill(pid, signal.SIGSTOP)  # It must start no more children.
        children = subprocess.run(["pgrep", "-P", str(pid)], capture_output=True).stdout.split()
        for each in (*map(int, children), pid):
            os.kill(each, signal.SIGKILL)
        self._process.wait()
        self._process = None
        # A new server refuses to start while a child still has the old one's shared memory.
        states = ["ps", "-o", "stat=", "-p", b",".join(children).decode()]
        wait_for(
            lambda: not subprocess.run(states, capture_output=True).stdout.translate(None, b"Zs \n")
        )

    def remove(self):
        if self._process is not None:
            self._process.send_signal(signal.SIGQUIT)
            self._process.wait()
        shutil.rmtree(self._directory)

    def run(self, statement):
        with psycopg.connect(self.url, autocommit=True) as connection:
            connection.execute("SET synchronous_commit = on")
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def _is_ready(self):
        assert self._process.poll() is None, (self._directory / "log").read_text()
        with contextlib.suppress(psycopg.OperationalError):
            return self.run("SELECT 1")


class Sqlite:
    def __init__(self, directory):
        self.path = directory / "counts.db"
        self.url = f"sqlite:///{self.path}"

    def run(self, statement):
        with contextlib.closing(sqlite3.connect(self.path, isolation_level=None)) as connection:
            return connection.execute(statement).fetchall()


def to_epoch_seconds(cell):
    """Takes a time from either database."""
    time = datetime.fromisoformat(cell).replace(tzinfo=UTC) if isinstance(cell, str) else cell
    return time.timestamp()


@pytest.fixture(scope="session")
def postgres_server():
    server = Postgres()
    yield server
    server.remove()


@pytest.fixture
def postgres(postgres_server):
    """The server, running and with no tables."""
    postgres_server.start()
    postgres_server.run("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    return postgres_server


@pytest.fixture
def sqlite(tmp_path):
    return Sqlite(tmp_path)


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.servers)])
def database(request):
    return request.getfixturevalue(request.param)
