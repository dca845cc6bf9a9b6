"""The Python examples of the manual run, and so do those of 0.3.0's manual.

tests/cli/test_documented.py runs the commands, and `make docs` checks the links between pages.
"""

import re

import pytest
from apache_beam.runners.direct import direct_runner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from tests.conftest import ROOT
from tests.contract.scenarios import EVENTS, GOLDEN_DIRECTORY, extract_examples
from tests.kafka.broker import broker, own_broker  # noqa: F401

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RELEASED_PAGES = sorted((GOLDEN_DIRECTORY / "manual").glob("*.md"))
# Their examples need a broker or a cluster, so the tests that have one run them.
EXCLUDED_PAGES = {"kafka.md", "runners.md"}


def collect_examples():
    """Returns the examples by page. A released page is left out while the manual has the same."""
    examples_by_page = {}
    for page in [*PAGES, *RELEASED_PAGES]:
        examples = extract_examples(page)
        is_new = examples and examples not in examples_by_page.values()
        if is_new and page.name not in EXCLUDED_PAGES:
            examples_by_page[page.name if page in PAGES else f"0.3.0-{page.name}"] = examples
    return examples_by_page


EXAMPLES = collect_examples()


@pytest.mark.extended
@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    """Each line that follows `# prints:` in an example must be printed by it."""
    monkeypatch.chdir(tmp_path)
    # An example that names no runner must not download Prism.
    monkeypatch.setattr(
        direct_runner.SwitchingDirectRunner,
        "run_pipeline",
        lambda self, pipeline, options: FnApiRunner().run_pipeline(pipeline, options),
    )
    namespace = {"__name__": "example"}
    for example in EXAMPLES[page]:
        previous_names = set(namespace)
        exec(compile(example, page, "exec"), namespace)
        for name in set(namespace) - previous_names:
            if name.startswith("test_"):
                namespace[name]()
        printed_lines = capsys.readouterr().out.splitlines()
        for line in re.findall(r"# prints: (.*)", example):
            assert line in printed_lines


@pytest.mark.kafka
def test_the_released_kafka_examples_run(broker, capfd):  # noqa: F811
    input_topic, output_topic = broker.create_topic(), broker.create_topic()
    broker.produce(input_topic, [EVENTS[0] | {"user": user, "page": "/home"} for user in "aba"])
    program = "".join(extract_examples(GOLDEN_DIRECTORY / "manual" / "kafka.md"))
    addresses = {"localhost:9092": broker.address, "events": input_topic, "counts": output_topic}
    for placeholder, value in addresses.items():
        program = program.replace(f'"{placeholder}"', repr(value))
    exec(program, {"__name__": "example"})
    assert [message.value() for message in broker.consume(output_topic)] == [b"2"] * 5
    assert capfd.readouterr().out.count('"page": "/home"') == 3


@pytest.mark.parametrize("page", ["README.md", "CONTRIBUTING.md", "CHANGELOG.md"])
def test_link_targets_exist(page):
    text = (ROOT / page).read_text()
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]+)#?([^)]*)\)", text):
        assert (ROOT / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (ROOT / target).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
