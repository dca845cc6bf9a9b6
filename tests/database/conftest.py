import pytest

from tests.database.servers import database, postgres, postgres_server, sqlite  # noqa: F401
from tests.database.support import Job
from tests.kafka.broker import broker, own_broker, topic  # noqa: F401


@pytest.fixture
def job(database, tmp_path, capsys):  # noqa: F811
    return Job(database, tmp_path, capsys)


@pytest.fixture
def sqlite_job(sqlite, tmp_path, capsys):  # noqa: F811
    return Job(sqlite, tmp_path, capsys)


@pytest.fixture
def postgres_job(postgres, tmp_path, capsys):  # noqa: F811
    return Job(postgres, tmp_path, capsys)
