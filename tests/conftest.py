import gc
import os
import runpy
import shutil
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests import beam_caches

ROOT = Path(__file__).resolve().parent.parent

# A shell's background job ignores Ctrl-C and passes that on to its children, which tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Tests start hundreds of Python processes, each of which would compile its imports again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

# No cloud client may go looking for a machine's metadata service.
os.environ.update(AWS_EC2_METADATA_DISABLED="true", NO_GCE_CHECK="true")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


# `make test` and `make test-extended` run the tests that have none of these markers.
OTHER_TARGETS = {"kafka", "java", "servers", "runners", "exhaustive", "slow"}


def pytest_collection_finish():
    if "apache_beam" in sys.modules:
        from deploy.flink.local.on_loopback import bind_servers_to_loopback

        bind_servers_to_loopback()
        beam_caches.install()
    # Otherwise every full collection would walk the objects of Beam's modules again.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """A test of `make test` needs only the installed packages, so it has no reason to skip."""
    report = yield
    is_quick = OTHER_TARGETS.isdisjoint(marker.name for marker in item.iter_markers())
    if report.skipped and is_quick and os.environ.get("CVM_BEAM_TEST_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"make test skips nothing: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def real_flights(tmp_path_factory):
    """Gzipped JSON Lines of the 27,004 flights that left New York in January 2013, in time order.

    Each has `time`, `tailnum` (which may be null), `carrier`, `origin`, `dest` and `dep_delay`.
    """
    import duckdb

    from demo.flights import extract_flights

    directory = tmp_path_factory.mktemp("flights")
    query = f"""
        select strftime(time_hour + to_minutes(minute), '%Y-%m-%dT%H:%M:%SZ') as time,
            tailnum, carrier, origin, dest, dep_delay
        from read_csv('{extract_flights(directory)}', nullstr = 'NA',
            types = {{time_hour: timestamp}})
        where month = 1 order by all"""
    duckdb.connect().sql(f"copy ({query}) to '{directory}/flights.json.gz' (format json)")
    return directory / "flights.json.gz"


def tool(name):
    """The path of a program that deploy/tools.sh installs. In CI its absence is a failure."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    found = shutil.which(name) or shutil.which(name, path=cache / "cvm-beam" / "tools" / "bin")
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {name}: run deploy/tools.sh")
    return found


def pytest_sessionstart():
    """Compiles the kernels first, so that no test sees the delay or the progress message."""
    runpy.run_module("cvm_beam.sketch.kernels")
