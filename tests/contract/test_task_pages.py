"""The manual's task pages, run as written and outside the checkout, from each kind of install.

tests/runners/ runs the pages about Flink and Dataflow.
"""

import os
import re
import shutil
import sqlite3
import subprocess
import sys
import venv
from contextlib import closing
from pathlib import Path

import pytest

from tests.conftest import ROOT
from tests.kafka.broker import broker, create_unique_name, own_broker  # noqa: F401

pytestmark = pytest.mark.runners

# The build backend and the dependencies come from this environment, so nothing is downloaded.
OFFLINE_FLAGS = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation"]


def run_process(*command, cwd, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    process = subprocess.run(
        command, cwd=cwd, env=environment | variables, capture_output=True, text=True
    )
    assert process.returncode == 0, process.stdout + process.stderr
    return process


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The files that git would commit, as they are now."""
    directory = tmp_path_factory.mktemp("repository")
    listed = run_process(
        "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT
    )
    for name in listed.stdout.split("\0"):
        if (ROOT / name).is_file():
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, directory / name)
    run_process("git", "init", cwd=directory)
    run_process("git", "add", ".", cwd=directory)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    run_process("git", *author, "commit", "--no-gpg-sign", "-m", "Snapshot", cwd=directory)
    return directory


@pytest.fixture(scope="module", params=["clone", "wheel", "git URL"])
def bin_directory(request, repository, tmp_path_factory):
    """The directory of programs of a new environment that has the package."""
    directory = tmp_path_factory.mktemp("installed")
    venv.create(directory / "env", symlinks=True)
    python = directory / "env/bin/python"
    (packages,) = directory.glob("env/lib/*/site-packages")
    # A path in a .pth file lends its packages, but not its own .pth link to the checkout.
    (packages / "dependencies.pth").write_text(str(Path(pytest.__file__).parents[1]))
    requirement = f"git+{repository.as_uri()}"
    if request.param == "clone":
        run_process("git", "clone", repository, requirement := directory / "clone", cwd=directory)
    elif request.param == "wheel":
        run_process(sys.executable, "-m", "pip", "wheel", *OFFLINE_FLAGS, repository, cwd=directory)
        (requirement,) = directory.glob("cvm_beam-*-cp314-none-any.whl")
    run_process(
        python,
        "-m",
        "pip",
        "install",
        *OFFLINE_FLAGS,
        "--ignore-installed",
        requirement,
        cwd=directory,
    )
    imported = run_process(
        python, "-c", "import cvm_beam; print(cvm_beam.__path__[0])", cwd=directory
    )
    assert Path(imported.stdout.strip()) == packages / "cvm_beam"
    assert (packages / "cvm_beam/py.typed").exists()
    assert [path.parent.name for path in packages.glob("*/__init__.py")] == ["cvm_beam"]
    return python.parent


@pytest.fixture
def run_script(bin_directory, tmp_path):
    """Returns a function that runs a shell script in that environment, and returns its output."""

    def run(script):
        path = f"{bin_directory}{os.pathsep}{os.environ['PATH']}"
        return run_process("bash", "-ec", script, cwd=tmp_path, PATH=path).stdout

    return run


def read_blocks(page, info_string):
    """Returns the concatenated code blocks whose opening fence has this info string."""
    pattern = rf"^```{info_string}\n(.*?)^```"
    return "".join(re.findall(pattern, (ROOT / page).read_text(), re.DOTALL | re.MULTILINE))


@pytest.mark.parametrize("page", ["README.md", "docs/beam.md"])
def test_a_pipeline_prints_what_the_page_shows(page, run_script, tmp_path):
    program = read_blocks(page, "python")
    (tmp_path / "example.py").write_text(program)
    assert run_script("python example.py").splitlines() == re.findall("# prints: (.*)", program)


def test_the_local_tests_pass(run_script, tmp_path):
    (tmp_path / "test_users.py").write_text(read_blocks("docs/testing.md", "python"))
    assert "2 passed" in run_script("python -m pytest")


def test_the_daily_job_fills_its_table(run_script, tmp_path):
    run_script(read_blocks("docs/database.md", "sh"))
    with closing(sqlite3.connect(tmp_path / "counts.db")) as connection:
        rows = connection.execute(read_blocks("docs/database.md", "sql")).fetchall()
    assert rows == [("2026-03-02", 3), ("2026-03-03", 1)]


@pytest.mark.kafka
def test_the_topic_is_counted(run_script, broker, tmp_path):  # noqa: F811
    topic = create_unique_name("visits")
    producer, session = (
        read_blocks("docs/kafka.md", info_string)
        .replace("localhost:9092", broker.address)
        .replace("visits", topic)
        for info_string in ('python title="send.py"', "console")
    )
    (tmp_path / "send.py").write_text(producer)
    commands = re.findall(r"^\$ (.*)", session, re.MULTILINE)
    expected_lines = [line for line in session.splitlines() if not line.startswith("$ ")]
    assert run_script("\n".join(commands)).splitlines() == expected_lines
