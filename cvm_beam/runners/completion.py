"""Runs code when a pipeline is launched, or has succeeded. Beam has no hook for either."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from apache_beam.metrics import MetricsFilter
from apache_beam.options.pipeline_options import GoogleCloudOptions
from apache_beam.runners.runner import PipelineState


def only_builds_template(pipeline: Any) -> bool:
    """When it only builds a template, Beam reports DONE although no job has run."""
    return bool(pipeline.options.view_as(GoogleCloudOptions).template_location)


def run_before_launch(pipeline: Any, action: Callable[[], None]) -> None:
    runner, run = pipeline.runner, pipeline.runner.run_pipeline

    def act_and_run(*arguments: Any) -> Any:
        vars(runner).pop("run_pipeline", None)
        action()
        return run(*arguments)

    runner.run_pipeline = act_and_run


def run_after_success(pipeline: Any, action: Callable[[Any], None]) -> None:
    """Calls `action` with the result, once, when the launcher sees the state DONE."""
    runner, run, pending = pipeline.runner, pipeline.runner.run_pipeline, [action]

    def run_and_act(*arguments: Any) -> Any:
        vars(runner).pop("run_pipeline", None)
        wait = (result := run(*arguments)).wait_until_finish

        def wait_and_act(*arguments: Any, **options: Any) -> Any:
            state = wait(*arguments, **options)
            if state == PipelineState.DONE and pending and not only_builds_template(pipeline):
                action(result)
                pending.clear()
            return state

        result.wait_until_finish = wait_and_act
        return result

    runner.run_pipeline = run_and_act


def get_counter_totals(result: Any) -> Counter[str]:
    """The totals of our metrics. They are all zero if the runner reports none."""
    totals: Counter[str] = Counter()
    for counter in result.metrics().query(MetricsFilter().with_namespace("cvm_beam"))["counters"]:
        totals[counter.key.metric.name] += counter.result or 0
    return totals
