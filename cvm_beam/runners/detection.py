"""Which runner a pipeline has. Each function takes a pipeline, or the runner itself.

Runners are identified by class name, since importing one can take seconds or need an
extra. Nothing here imports Beam until it is called, so the command starts quickly.
"""

from enum import StrEnum
from typing import Any

# Plain DirectRunner would try to download Prism first.
LOCAL_RUNNER = "apache_beam.runners.portability.fn_api_runner.FnApiRunner"
LOCAL_STREAMING_RUNNER = "BundleBasedDirectRunner"


class Runner(StrEnum):
    DIRECT = "SwitchingDirectRunner"  # Prism, unless it cannot be downloaded
    BUNDLE_BASED = LOCAL_STREAMING_RUNNER
    FN_API = "FnApiRunner"
    PRISM = "PrismRunner"
    FLINK = "FlinkRunner"
    SPARK = "SparkRunner"
    PORTABLE = "PortableRunner"  # the job server at --job_endpoint
    DATAFLOW = "DataflowRunner"
    INTERACTIVE = "InteractiveRunner"
    DASK = "DaskRunner"


_BY_CLASS_NAME = {runner.value: runner for runner in Runner}


def get_runner(pipeline: Any) -> Runner | None:
    """The runner that does the work, inside any that wrap it. None could be any runner."""
    return _list_layers(pipeline)[-1]


def is_direct(pipeline: Any) -> bool:
    """Whether our live runner can replace this one, which it cannot inside a wrapper."""
    return _list_layers(pipeline) in ([Runner.DIRECT], [Runner.BUNDLE_BASED])


def is_local(pipeline: Any) -> bool:
    return is_direct(pipeline) or get_runner(pipeline) is Runner.FN_API


def is_dataflow(pipeline: Any) -> bool:
    return get_runner(pipeline) is Runner.DATAFLOW


def can_run_live(pipeline: Any) -> bool:
    """Whether windows are emitted before the input ends. Takes only a pipeline."""
    batch_only = Runner.FN_API, Runner.INTERACTIVE, Runner.SPARK, Runner.DASK
    if any(layer in batch_only for layer in _list_layers(pipeline)):
        return False
    if get_runner(pipeline) in (Runner.DIRECT, Runner.BUNDLE_BASED):
        return is_direct(pipeline)
    # An embedded job server is the FnApiRunner.
    return bool(_get_portable_options(pipeline.options).job_endpoint != "embed")


def may_restore_state(pipeline: Any) -> bool:
    """Whether a later job can be given this one's state."""
    return get_runner(pipeline) in (Runner.FLINK, Runner.PORTABLE, Runner.DATAFLOW, None)


def runs_on_prism(pipeline: Any) -> bool:
    """Asks the job server, if there is one. Takes only a pipeline."""
    runner, options = get_runner(pipeline), _get_portable_options(pipeline.options)
    if runner is not Runner.PORTABLE or options.job_endpoint in (None, "embed"):
        return runner is Runner.PRISM
    import grpc
    from apache_beam.portability.api import beam_job_api_pb2, beam_job_api_pb2_grpc

    # A job server does not give its name, but those of Flink and Spark list their options.
    try:
        with grpc.insecure_channel(options.job_endpoint) as channel:
            described = beam_job_api_pb2_grpc.JobServiceStub(channel).DescribePipelineOptions(
                beam_job_api_pb2.DescribePipelineOptionsRequest(),
                timeout=options.job_server_timeout,
                wait_for_ready=True,
            )
    except grpc.RpcError as error:
        if error.code() == grpc.StatusCode.UNIMPLEMENTED:
            return False
        raise ValueError(
            f"no job server answers at {options.job_endpoint}; start one, or correct --job_endpoint"
        ) from None
    return not described.options


def may_run_on_prism(pipeline: Any) -> bool:
    """The DirectRunner, or an unknown runner, may delegate the job to Prism."""
    return get_runner(pipeline) in (Runner.DIRECT, None) or runs_on_prism(pipeline)


def workers_are_local(options: Any) -> bool:
    """Whether the workers of a pipeline with these options see this machine's files."""
    from apache_beam.options.pipeline_options import StandardOptions

    runner = (options.view_as(StandardOptions).runner or "direct").lower()
    if "dataflow" in runner:
        return False
    if environment := _get_portable_options(options).environment_type:
        return bool(environment == "LOOPBACK")
    return any(name in runner for name in ("fnapi", "direct", "prism"))


def resolve_runner_name(name: str | None, direct: str) -> str:
    """What --runner means to the commands. No name, or DirectRunner, means `direct`."""
    name = name or "direct"
    return {"direct": direct, "fnapi": LOCAL_RUNNER}.get(name.lower().removesuffix("runner"), name)


def _list_layers(pipeline: Any) -> list[Runner | None]:
    """From the outermost wrapper in. A wrapper is a runner that holds exactly one other."""
    runners = [pipeline if _is_runner(pipeline) else pipeline.runner]
    while _classify_runner(runners[-1]) in (None, Runner.INTERACTIVE):
        attributes = getattr(runners[-1], "__dict__", {}).values()
        inner = [x for x in attributes if _is_runner(x) and x not in runners]
        if len(inner) != 1:
            break
        runners += inner
    return [_classify_runner(runner) for runner in runners]


def _is_runner(value: Any) -> bool:
    return hasattr(type(value), "run_pipeline")


def _classify_runner(runner: Any) -> Runner | None:
    """The nearest known class, so a subclass is its parent, but Flink is not PORTABLE."""
    names = (kind.__name__ for kind in type(runner).__mro__)
    return next((_BY_CLASS_NAME[name] for name in names if name in _BY_CLASS_NAME), None)


def _get_portable_options(options: Any) -> Any:
    from apache_beam.options.pipeline_options import PortableOptions

    return options.view_as(PortableOptions)
