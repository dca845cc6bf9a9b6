import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.kafka.broker import broker, own_broker, topic  # noqa: F401
from tests.runners import released
from tests.runners.flink import Flink
from tests.runners.processes import ROOT, require


@pytest.fixture(scope="session")
def flink(tmp_path_factory):
    require("java", "javac", "mvn")
    cluster = Flink(tmp_path_factory.mktemp("flink"))
    cluster.run_script("start")
    yield cluster
    if cluster.is_owned:
        cluster.run_script("stop")


@pytest.fixture
def cluster(flink):
    yield flink
    flink.run_script("start")
    flink.cancel_jobs()


@pytest.fixture
def flink_1_20(tmp_path_factory):
    require("java", "javac", "mvn")
    cluster = Flink(tmp_path_factory.mktemp("flink"), isolated=True, FLINK_VERSION="1.20")
    cluster.run_script("start")
    yield cluster
    cluster.run_script("stop")


@pytest.fixture
def released_code(tmp_path):
    """A function that gives a directory with the code of a commit."""

    def check_out(commit):
        try:
            return released.check_out(tmp_path / commit, commit)
        except subprocess.CalledProcessError:
            reason = f"needs the commit {commit}; fetch the repository's history"
            (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)

    return check_out


@pytest.fixture(scope="session")
def image(tmp_path_factory):
    """Popen's options for a `python` that has what the Flink image installs, and no checkout."""
    build = ["env", f"PYTHON={sys.executable}", ROOT / "tests" / "runners" / "worker_venv.sh"]
    interpreter = Path(subprocess.check_output(build, text=True).strip())
    variables = {"PATH": str(interpreter.parent), "AWS_EC2_METADATA_DISABLED": "true"}
    options = {"cwd": tmp_path_factory.mktemp("image"), "env": variables}
    where = "import cvm_beam, sys; print(cvm_beam.__file__, *sys.path, sep='\\n')"
    places = subprocess.check_output(["python", "-c", where], text=True, **options).split("\n")
    assert places[0].startswith(str(interpreter.parents[1])) and str(ROOT) not in places
    return options


@pytest.fixture(scope="session")
def prism_binary():
    """The Prism that the installed Beam would download."""
    require("go")
    build = ["env", f"PYTHON={sys.executable}", ROOT / "deploy" / "prism" / "build.sh"]
    return subprocess.check_output(build, text=True).strip()


@pytest.fixture(scope="session")
def prism(prism_binary):
    return ["--runner=PrismRunner", f"--prism_location={prism_binary}"]
