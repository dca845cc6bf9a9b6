"""What can be checked of the cluster files with no Docker engine and no Kubernetes."""

import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

from tests.runners.processes import ROOT

DEPLOY = ROOT / "deploy"
DOCKERFILES = [DEPLOY / "flink" / "Dockerfile", DEPLOY / "dataflow" / "Dockerfile"]
COMPOSE, KUBERNETES = DEPLOY / "flink" / "compose.yaml", DEPLOY / "flink" / "kubernetes.yaml"


def passes(tool, *arguments):
    command = [Path(sys.executable).with_name(tool), *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.servers
def test_scripts_pass_shellcheck():
    ours = [DEPLOY / "flink", DEPLOY / "prism", DEPLOY / "dataflow", Path(__file__).parent]
    passes("shellcheck", DEPLOY / "prefetch.sh", *(s for each in ours for s in each.glob("*.sh")))


@pytest.mark.parametrize("path", DOCKERFILES, ids=lambda path: path.parent.name)
@pytest.mark.servers
def test_dockerfiles_pass_hadolint_and_copy_what_exists(path):
    # DL3013 asks for a version of the package that is installed from its directory.
    passes("hadolint", "--ignore", "DL3013", path)
    sources = " ".join(re.findall(r"^COPY (?!--from)(.*) \S+$", path.read_text(), re.M)).split()
    assert "cvm_beam" in sources and all((ROOT / source).exists() for source in sources)


@pytest.mark.parametrize(
    ("schema", "path"),
    [("compose-spec", COMPOSE), ("cloudbuild", DEPLOY / "dataflow" / "cloudbuild.yaml")],
)
@pytest.mark.servers
def test_files_match_their_schemas(schema, path):
    passes("check-jsonschema", f"--builtin-schema=vendor.{schema}", path)


@pytest.mark.servers
def test_kubernetes_objects_and_the_operators_pod_templates_match_the_api(tmp_path):
    cluster, *others = yaml.safe_load_all(KUBERNETES.read_text())
    pods = [
        {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "flink"}, **holder["podTemplate"]}
        for holder in (cluster["spec"], cluster["spec"]["taskManager"])
    ]
    (tmp_path / "objects.yaml").write_text(yaml.safe_dump_all(others + pods))
    passes("kubernetes-validate", "--strict", tmp_path / "objects.yaml")
    assert f"--flink-master={cluster['metadata']['name']}-rest:8081" in json.dumps(others)


def test_images_agree_on_versions_that_the_package_allows():
    text = "".join(path.read_text() for path in [*DOCKERFILES, COMPOSE, KUBERNETES])
    (beam,) = set(re.findall(r"(?:BEAM_VERSION=|job_server:)([\d.]+)", text))
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (allowed,) = [need for need in map(Requirement, needs) if need.name == "apache-beam"]
    assert beam in allowed.specifier
    text += (DEPLOY / "flink" / "local" / "pom.xml").read_text()
    flinks = re.findall(r"(?:flink[:-]?|flinkVersion: v|<flink.version>)(\d+)[._](\d+)", text)
    assert len(flinks) >= 6 and len(set(flinks)) == 1
