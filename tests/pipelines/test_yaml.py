import csv
import inspect
import json
from pathlib import Path

import pyarrow.parquet as pq
import pytest
import yaml
from apache_beam.yaml import main

import cvm_beam.yaml
from cvm_beam import CountDistinct
from cvm_beam.kafka import CountTopic
from tests.cli.data import column
from tests.conftest import ROOT
from tests.kafka.broker import broker, own_broker, topic  # noqa: F401

pytestmark = pytest.mark.extended

EXAMPLE = ROOT / "pipelines" / "actives.yaml"
EVENTS = """user,country,event,ts
ann,FR,view,2026-03-02T09:00Z
ann,DE,buy,2026-03-02T10:00Z
bo,FR,view,2026-03-02T11:00Z
"""


@pytest.fixture(autouse=True)
def events(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("events.csv").write_text(EVENTS)


def run(*transforms, runner="FnApiRunner"):
    """With the example's providers."""
    spec = yaml.safe_load(EXAMPLE.read_text())
    spec["pipeline"]["transforms"] = list(transforms)
    main.run([f"--yaml_pipeline={yaml.safe_dump(spec)}", f"--runner={runner}"])
    return [json.loads(x) for path in Path().glob("out*") for x in path.read_text().splitlines()]


def test_the_example():
    main.run([f"--yaml_pipeline_file={EXAMPLE}", "--runner=FnApiRunner"])
    rows = pq.read_table("out").to_pylist()
    assert set(column(rows, "country", "measure", "estimate")) == {
        *(("DE", "visitors", 1), ("FR", "visitors", 2), (None, "visitors", 2)),
        *(("DE", "buyers", 1), ("FR", "buyers", 0), (None, "buyers", 1)),
    }


@pytest.mark.slow
def test_between_beams_own_transforms():
    run(
        {"type": "Create", "config": {"elements": list(csv.DictReader(EVENTS.splitlines()))}},
        {"type": "CountDistinct", "config": {"value": "user", "by": "country", "null": "NA"}},
        {"type": "Filter", "config": {"language": "python", "keep": "estimate > 1"}},
        {"type": "WriteToParquet", "config": {"path": "beams"}},
    )
    rows = pq.read_table(list(Path().glob("beams*"))).to_pylist()
    assert column(rows, "country", "estimate") == [("FR", 2)]


@pytest.mark.slow
@pytest.mark.kafka
def test_a_topic(broker, topic):  # noqa: F811
    broker.produce(topic, [{"user": name} for name in "aba"])
    config = {"bootstrap_servers": broker.address, "topic": topic, "end": "latest", "value": "user"}
    rows = run(
        {"type": "CountTopic", "config": config},
        {"type": "WriteResults", "config": {"path": "out.jsonl"}},
    )
    assert column(rows, "estimate") == [2]


def test_computed_columns_and_the_top_keys():
    config = {"path": "events.csv", "value": "user", "by": "c", "define": {"c": "lower(country)"}}
    config |= {"time": "ts", "window": "week", "week_start": "sunday"}
    rows = run(
        {"type": "CountFiles", "config": config | {"having": "estimate > 0", "top": 1}},
        {"type": "WriteResults", "config": {"path": "out.jsonl"}},
    )
    assert column(rows, "window_start", "c", "estimate") == [("2026-03-01T00:00:00Z", "fr", 2)]


def test_every_keyword_of_a_transform_is_a_setting():
    for transform, create_transform in (
        (CountTopic, lambda **config: cvm_beam.yaml.count_topic("unused", **config)),
        (CountDistinct.ByQuery, cvm_beam.yaml.count_distinct),
    ):
        with pytest.raises(ValueError, match="these are") as raised:
            create_transform(zzz=1)
        parameters = inspect.signature(transform.__init__).parameters.values()
        keywords = {each.name for each in parameters if each.kind is each.KEYWORD_ONLY}
        assert keywords and keywords <= set(str(raised.value).split(", "))


def test_a_misspelt_setting_is_named():
    with pytest.raises(ValueError, match="unknown setting 'wher'; did you mean where"):
        run({"type": "CountFiles", "config": {"path": "events.csv", "value": "u", "wher": "a"}})
