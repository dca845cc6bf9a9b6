"""All of the way from the scripts to a job graph, but for gcloud and the service themselves."""

import argparse
import json
import os
import re
import runpy
import shlex
import subprocess
import sys
from unittest.mock import patch

import pytest
from apache_beam.portability.api import beam_runner_api_pb2

from tests.runners.dataflow_offline import REFUSED
from tests.runners.examples import start_example
from tests.runners.processes import ROOT

DIRECTORY = ROOT / "deploy" / "dataflow"
PIPELINES = {"batch": "windowed_files.py", "streaming": "kafka_windows.py"}
IMAGE, TEMPLATE = "registry.example.com/cvm-beam:1", "gs://bucket/template.json"
SECRET = "gcp-secret:projects/p/secrets/kafka/versions/latest"
LOGIN = {
    "security_protocol": "SASL_SSL",
    "sasl_mechanism": "SCRAM-SHA-256",
    "sasl_plain_username": "counter",
    "sasl_plain_password": SECRET,
}
FIELDS = {"value": "user", "by": "channel", "time": "time", "window_seconds": "60"}
PARAMETERS = {
    "batch": {"input": "gs://bucket/in/*", "output": "gs://bucket/out", "size": "512", **FIELDS},
    "streaming": {
        "bootstrap_servers": "127.0.0.1:1,127.0.0.1:2",
        "topic": "events",
        "output_topic": "counts",
        "max_delay_seconds": "2.5",
        "idle_timeout_seconds": "10",
        "size": "512",
        "seed": "7",
        "start": "latest",
        "group": "a~b",
        "until_end": "false",
        "connect_at_launch": "false",
        "kafka_config": json.dumps(LOGIN),
        **FIELDS,
    },
}
LAUNCHER_OPTIONS = [
    *("--runner=DataflowRunner", "--project=example", "--region=europe-west1", "--job_name=job"),
    *("--temp_location=gs://bucket/temp", "--staging_location=gs://bucket/staging"),
    "--template_location=gs://bucket/launch/job_object",
]


def run(*command, **options):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)


def load_metadata(kind):
    return json.loads((DIRECTORY / kind / "metadata.json").read_text())


def launch(kind, parameters, *flags):
    pairs = [f"{name}={value}" for name, value in parameters.items()]
    script = [sys.executable, DIRECTORY / "launch.py", kind, IMAGE, TEMPLATE]
    return run(*script, "--region=europe-west1", "--print", *pairs, *flags)


def parse_parameters(command):
    """As gcloud reads them."""
    flags = (re.fullmatch(r"--parameters=\^(.+?)\^(.*)", word) for word in shlex.split(command))
    return dict(pair.split("=", 1) for flag in flags if flag for pair in flag[2].split(flag[1]))


def run_offline(directory, program, *arguments):
    harness = ROOT / "tests" / "runners" / "dataflow_offline.py"
    return run(sys.executable, harness, directory, program, *arguments, cwd=directory)


def translate(kind, parameters, directory):
    if kind == "batch":  # The launcher looks at the input's columns, and no bucket is in reach.
        events = directory / "events.jsonl"
        events.write_text('{"user": "ann", "channel": "web", "time": 1767225600}\n')
        parameters = {**parameters, "input": events}
    flags = [f"--{name}={value}" for name, value in parameters.items()]
    return run_offline(directory, ROOT / "pipelines" / PIPELINES[kind], *LAUNCHER_OPTIONS, *flags)


def get_options(kind):
    """The argparse actions of a pipeline, by name."""
    stop = patch.object(argparse.ArgumentParser, "parse_known_args", autospec=True)
    program = runpy.run_path(str(ROOT / "pipelines" / PIPELINES[kind]))
    with stop as parse, pytest.raises(InterruptedError):
        parse.side_effect = InterruptedError
        program["run"]([])
    actions = parse.call_args.args[0]._actions
    return {action.option_strings[0][2:]: action for action in actions if action.dest != "help"}


@pytest.mark.parametrize("kind", PIPELINES)
def test_the_templates_parameters_are_the_pipelines_options(kind):
    options = get_options(kind)
    parameters = {parameter["name"]: parameter for parameter in load_metadata(kind)["parameters"]}
    assert parameters.keys() == options.keys() == PARAMETERS[kind].keys()
    for name, option in options.items():
        # Rows printed on a worker would reach nobody.
        required = option.required or name == "output_topic"
        assert parameters[name].get("isOptional", False) != required, name
        assert option.default is None or str(option.default) in parameters[name]["helpText"], name


@pytest.mark.parametrize("kind", PIPELINES)
@pytest.mark.servers
def test_the_metadata_matches_the_api(kind):
    from google.cloud import dataflow_v1beta3 as dataflow

    parsed = dataflow.TemplateMetadata.from_json(json.dumps(load_metadata(kind)))
    assert parsed.streaming == (kind == "streaming")
    assert all(each.label and each.help_text and each.param_type for each in parsed.parameters)


@pytest.mark.parametrize("kind", PIPELINES)
@pytest.mark.servers
def test_launch_parameters_translate_to_a_job_graph(kind, tmp_path):
    sent = parse_parameters(launch(kind, PARAMETERS[kind]).stdout)
    assert sent.items() >= PARAMETERS[kind].items()
    done = translate(kind, sent, tmp_path)
    assert done.returncode == 0, done.stderr

    job = json.loads((tmp_path / "job_object").read_text())
    assert job["type"] in (f"JOB_TYPE_{kind.upper()}", {"batch": 1, "streaming": 2}[kind])
    assert IMAGE in json.dumps(job["environment"])
    graph = beam_runner_api_pb2.Pipeline.FromString((tmp_path / "pipeline.pb").read_bytes())
    steps = {step.unique_name: step.spec.urn for step in graph.components.transforms.values()}
    # A batch shuffles blocks. A stream keeps the combiner in which its state is saved.
    join = {"batch": "group_by_key", "streaming": "combine_per_key"}[kind]
    joins = [name for name, urn in steps.items() if urn == f"beam:transform:{join}:v1"]
    assert any("CountDistinct" in name for name in joins)
    unbounded = beam_runner_api_pb2.IsBounded.UNBOUNDED
    bounds = {each.is_bounded for each in graph.components.pcollections.values()}
    assert (unbounded in bounds) == (kind == "streaming")
    assert any(name.startswith("WriteToKafka") for name in steps) == (kind == "streaming")


@pytest.mark.servers
def test_a_password_is_refused_by_the_pipeline_too(tmp_path):
    login = json.dumps({**LOGIN, "sasl_plain_password": "hunter2"})
    done = translate("streaming", {**PARAMETERS["streaming"], "kafka_config": login}, tmp_path)
    assert done.returncode == 1 and "gcp-secret:" in done.stderr and "hunter2" not in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"kafka_config": json.dumps({**LOGIN, "sasl_plain_password": "hunter2"})}, "gcp-secret"),
        ({"kafka_config": '{"ssl.key.password": 22222}'}, "gcp-secret"),
        ({"kafka_config": '{"sasl.jaas.config": "password=hunter2"}'}, "gcp-secret"),
        ({"password": "hunter2"}, "only these"),
        ({"window_seconds": "1m"}, "whole number of seconds"),
        ({"topic": None}, "needs topic"),
    ],
)
def test_launch_stops_bad_parameters_before_they_are_sent(change, cause):
    given = {name: value for name, value in (PARAMETERS["streaming"] | change).items() if value}
    done = launch("streaming", given)
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr and "hunter2" not in done.stderr


@pytest.mark.parametrize("update", [["--update"], ["--", "--update"]])
def test_an_update_names_the_job_that_it_replaces(update):
    command = launch("streaming", PARAMETERS["streaming"], "--name=counts", *update).stdout.split()
    assert command[4] == "counts" and command.count("--update") == 1
    unnamed = launch("streaming", PARAMETERS["streaming"], *update)
    assert unnamed.returncode == 2 and "--update needs --name" in unnamed.stderr
    batch = launch("batch", PARAMETERS["batch"], "--name=counts", *update)
    assert batch.returncode == 2 and "ends by itself" in batch.stderr


@pytest.mark.servers
def test_the_harness_ends_a_program_that_opens_a_socket(tmp_path):
    program = tmp_path / "connect.py"
    program.write_text("import socket; socket.socket().connect_ex(('127.0.0.1', 1))")
    assert run_offline(tmp_path, program).returncode == REFUSED


@pytest.mark.extended
@pytest.mark.parametrize("kind", PIPELINES)
def test_build_gives_gcloud_all_that_the_dockerfile_copies(kind, tmp_path):
    gcloud = tmp_path / "gcloud"
    gcloud.write_text('#!/bin/sh\necho "$@"\nif [ "$1" = builds ]; then ls -m "$3" | xargs; fi\n')
    gcloud.chmod(0o755)
    path = {**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    done = run(DIRECTORY / "build.sh", kind, IMAGE, TEMPLATE, env=path)
    image, context, template = done.stdout.splitlines()
    copies = re.findall(r"^COPY (?!--from)(.*) \S+$", (DIRECTORY / "Dockerfile").read_text(), re.M)
    assert set(context.split(", ")) == {"Dockerfile", *" ".join(copies).split()}
    assert f"_PIPELINE={PIPELINES[kind]},_IMAGE={IMAGE}" in image
    assert f"--metadata-file={DIRECTORY / kind / 'metadata.json'}" in template.split()


@pytest.mark.extended
def test_the_documented_commands_reach_gcloud(tmp_path):
    with start_example("launch.py", tmp_path) as commands:
        output = commands.succeed()
    calls = re.findall(r"^gcloud (builds submit|dataflow flex-template \w+)", output, re.M)
    assert [call.split()[-1] for call in calls] == ["submit", "build", "run"] * 2
    assert output.rstrip().endswith(
        "--service-account-email=counter@PROJECT.iam.gserviceaccount.com"
    )
