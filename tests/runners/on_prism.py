"""A pytest plugin that moves the pipelines of tests/transforms from the FnApiRunner to Prism.

python deploy/flink/local/on_loopback.py -m pytest -p tests.runners.on_prism tests/transforms
"""

import pytest

from tests.runners.conftest import prism_binary  # noqa: F401
from tests.transforms.running import Run

NOT_ON_PRISM = {
    "test_windows_equal_beams_own_to_the_byte": "Prism fails on windows that end before 1970",
    "test_emptying_a_full_table_changes_nothing": "Prism fails on windows that end before 1970",
    "test_these_tests_really_split_their_input": "Prism chooses its own bundles",
    "test_windows[combine-sessions-": "Prism gets the sessions of a plain CombinePerKey wrong",
}


@pytest.fixture(autouse=True)
def on_prism(monkeypatch, request, prism_binary):  # noqa: F811
    for name, reason in NOT_ON_PRISM.items():
        if request.node.name.startswith(name):
            pytest.skip(reason)
    start = Run.__init__

    def start_on_prism(self, build, runner="FnApiRunner", **options):
        if runner != "FnApiRunner":
            pytest.skip(f"is about the {runner}")
        start(self, build, "PrismRunner", prism_location=prism_binary, **options)

    monkeypatch.setattr(Run, "__init__", start_on_prism)
