"""A Beam that has changed costs one feature, with a message, and leaves the others working."""

import tomllib

import apache_beam as beam
import pytest
from apache_beam.options import pipeline_options

from cvm_beam.cli.main import main
from cvm_beam.runners import compatibility
from tests.conftest import ROOT


def test_a_missing_private_name_fails_only_its_feature(monkeypatch, tmp_path, capsys):
    (events := tmp_path / "in.csv").write_text("user\nann\n")
    monkeypatch.setattr(beam, "__version__", "2.99.0")
    monkeypatch.delattr(pipeline_options, "_BeamArgumentParser")
    assert main(["count", str(events), "--value", "user"]) == 0
    assert main(["count", str(events), "--value", "user", "--job_name", "x"]) != 0
    assert "pip install 'apache-beam==2.79.*'" in capsys.readouterr().err


@pytest.mark.parametrize(("version", "warning_count"), [("2.79.1", 0), ("2.99.0.dev", 1)])
def test_an_untested_beam_logs_one_warning(version, warning_count, monkeypatch, caplog):
    monkeypatch.setattr(beam, "__version__", version)
    for _ in range(2):
        compatibility.warn_if_untested(f"A feature on {version}")
    assert len(caplog.records) == warning_count


def test_the_package_allows_every_beam_2_from_the_tested_version():
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert f"apache-beam>={compatibility.TESTED_BEAM_VERSION},<3" in dependencies
