"""Flink's options on our command line."""

import argparse

import pytest

from cvm_beam.cli.beam_options import create_pipeline_options, split_beam_arguments
from cvm_beam.runners import flink_options


def parse_options(*flags):
    own, passed = split_beam_arguments(argparse.ArgumentParser(), [*flags, "events.csv"])
    assert own == ["events.csv"]
    return create_pipeline_options(passed).get_all_options(retain_unknown_options=True)


@pytest.mark.parametrize(
    ("flags", "name", "value"),
    [
        (["--checkpointing_interval", "5"], "checkpointing_interval", 5),
        (["--object_reuse"], "object_reuse", True),
        (["--object_reuse=true"], "object_reuse", True),
        (["--operator_chaining=False"], "operator_chaining", False),
        (["--runner-option", "object_reuse"], "object_reuse", True),
        (["--runner-option", "object_reuse=true"], "object_reuse", True),
        (["--max_bundle_time_mills=7"], "max_bundle_time_mills", 7),
    ],
)
def test_each_spelling_gives_a_typed_value(flags, name, value):
    assert repr(parse_options("--runner=FlinkRunner", *flags)[name]) == repr(value)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--object_reuse"], "is an option of Flink; add --runner"),
        (["--runner=FlinkRunner", "--operator_chaining"], "is on by default"),
        (["--runner=FlinkRunner", "--object_reuse=yes"], "is true or false"),
        (["--runner=FlinkRunner", "--checkpointing_interval=10s"], "must be an integer"),
        (["--runner=FlinkRunner", "--checkpointing_intreval=1"], "mean --checkpointing_interval"),
    ],
)
def test_a_wrong_option_is_refused(flags, cause):
    with pytest.raises(ValueError, match=cause):
        parse_options(*flags)


@pytest.mark.runners
def test_the_option_list_equals_the_job_servers(flink):
    import grpc
    from apache_beam.portability.api import beam_job_api_pb2 as api
    from apache_beam.portability.api import beam_job_api_pb2_grpc as stubs

    with grpc.insecure_channel(f"127.0.0.1:{flink.environment['FLINK_JOB_PORT']}") as channel:
        answer = stubs.JobServiceStub(channel).DescribePipelineOptions(
            api.DescribePipelineOptionsRequest()
        )
    in_python = "flink_master", "parallelism", "max_parallelism"
    theirs = [o for o in answer.options if "Flink" in o.group and o.name not in in_python]
    kinds = {api.PipelineOptionType.BOOLEAN: bool, api.PipelineOptionType.INTEGER: int}
    flink_1_only = {"fail_on_checkpointing_errors": bool, "re_iterable_group_by_key_result": bool}
    assert {o.name: kinds.get(o.type, str) for o in theirs} | flink_1_only == flink_options.TYPES
    enabled_by_default = {o.name for o in theirs if o.default_value == "true"}
    assert enabled_by_default == flink_options.ON_BY_DEFAULT - flink_1_only.keys()
