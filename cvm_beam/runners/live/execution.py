"""Runs a pipeline on the executor of Beam's bundle-based runner, with some evaluators replaced.

The executor is set up here, and not by the runner, so that no other pipeline is affected.
"""

import logging
from collections.abc import Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions
from apache_beam.runners.common import Receiver
from apache_beam.runners.direct import consumer_tracking_pipeline_visitor, transform_evaluator
from apache_beam.runners.direct.bundle_factory import BundleFactory
from apache_beam.runners.direct.clock import RealClock
from apache_beam.runners.direct.direct_runner import _get_transform_overrides
from apache_beam.runners.direct.evaluation_context import EvaluationContext
from apache_beam.runners.direct.executor import Executor
from apache_beam.runners.direct.transform_evaluator import _ParDoEvaluator
from apache_beam.runners.direct.util import TransformResult
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import is_stateful_dofn
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import TIME_GRANULARITY
from apache_beam.utils.windowed_value import WindowedValue

from cvm_beam.runners.graph import list_steps
from cvm_beam.runners.live.feed import CompleteWindowRange


class Execution(transform_evaluator.TransformEvaluatorRegistry):
    """`limits` says, by the label of a step, which windows may enter it."""

    def __init__(
        self,
        pipeline: Any,
        options: Any,
        evaluators: Mapping[type, type],
        limits: Mapping[str, CompleteWindowRange],
    ) -> None:
        # Beam applies its overrides once, which leaves the GroupByKey that a splittable DoFn
        # expands to in its batch form. A second pass replaces that too.
        for override in 2 * _get_transform_overrides(options):
            pipeline.replace_all([override])
        graph = consumer_tracking_pipeline_visitor.ConsumerTrackingPipelineVisitor()
        pipeline.visit(graph)
        self.roots, consumers = graph.root_transforms, graph.value_to_consumers
        bundles = BundleFactory(options.view_as(DirectOptions).direct_runner_use_stacked_bundle)
        self.context = EvaluationContext(
            options, bundles, self.roots, consumers, graph.step_names, graph.views, RealClock()
        )
        super().__init__(self.context)
        self._evaluators.update({beam.ParDo: self._create_dofn_evaluator, **evaluators})
        self._idle_evaluators: dict[Any, _ReusedDoFnEvaluator] = {}
        self.steps = list_steps(pipeline)
        # The runner has expanded each GroupByKey into several steps. Its limit goes on the first.
        self._limits = {
            next(x for x in self.steps if f"{x.full_label}/".startswith(f"{label}/")): limit
            for label, limit in limits.items()
        }
        self.executor = Executor(consumers, self, self.context)

    def get_evaluator(self, step: Any, bundle: Any, side_inputs: Any) -> Any:
        evaluator = super().get_evaluator(step, bundle, side_inputs)
        if limit := self._limits.get(step):
            process = partial(type(evaluator).process_element, evaluator)
            evaluator.process_element = partial(_process_complete_windows, process, limit)
        return evaluator

    def get_blocked_bundles(self) -> set[Any]:
        """Returns the bundles that wait for a side input."""
        tasks = self.executor._executor.transform_executor_services.executors
        return {task._input_bundle for task in tasks if task.blocked}

    def tear_down(self) -> None:
        while self._idle_evaluators:
            try:
                self._idle_evaluators.popitem()[1].runner.teardown()
            except Exception:
                logging.getLogger(__name__).exception("a DoFn failed in teardown")

    def _create_dofn_evaluator(self, context: Any, step: Any, bundle: Any, side_inputs: Any) -> Any:
        if is_stateful_dofn(step.transform.dofn):
            return _TimerHoldEvaluator(context, step, bundle, side_inputs)
        if side_inputs:
            return _ParDoEvaluator(context, step, bundle, side_inputs)
        idle = self._idle_evaluators
        return idle.pop(step, None) or _ReusedDoFnEvaluator(context, step, idle)


def _process_complete_windows(process: Any, limit: CompleteWindowRange, element: Any) -> None:
    """Drops the windows whose elements the step would receive only in part."""
    after, by = limit
    windows = [w for w in element.windows if after < w.end.micros <= by or w == GlobalWindow()]
    if windows:
        process(WindowedValue(element.value, element.timestamp, windows, element.pane_info))


class _TimerHoldEvaluator(_ParDoEvaluator):
    """Holds the watermark for a timer. Beam's evaluator does not, so a timer's output is late."""

    def finish_bundle(self) -> Any:
        result = super().finish_bundle()
        for key, state in self._step_context.partial_keyed_state.items():
            times = [
                min(at, window.end) if domain == TimeDomain.WATERMARK else window.end
                for window, timers in state.timers.items()
                for (_, domain, _), at in timers.items()
                if domain == TimeDomain.WATERMARK or not isinstance(window, GlobalWindow)
            ]
            result.keyed_watermark_holds[key] = min(times) - TIME_GRANULARITY if times else None
        return result


class _BundleReceiver(Receiver):
    """Receives one output of a DoFn, into a new bundle after each call of `take_bundle`."""

    def __init__(self, context: Any, collection: Any) -> None:
        self._create_bundle = partial(context.create_bundle, collection)
        self._bundle = self._create_bundle()

    def receive(self, element: Any) -> None:
        self._bundle.receive(element)

    def take_bundle(self, tag: Any) -> Any:
        bundle, self._bundle = self._bundle, self._create_bundle()
        bundle.tag = tag
        return bundle


class _ReusedDoFnEvaluator(_ParDoEvaluator):
    """Keeps its DoFn from bundle to bundle. Beam's evaluator sets it up anew for each.

    It becomes idle only after a bundle that succeeded, so a retry gets a new DoFn.
    """

    def __init__(self, context: Any, step: Any, idle_evaluators: dict[Any, Any]) -> None:
        # It is given no input bundle, since it would keep that first one for the life of the job.
        super().__init__(context, step, None, [])
        self._evaluation_context = SimpleNamespace(create_bundle=partial(_BundleReceiver, context))
        self._idle_evaluators = idle_evaluators

    def start_bundle(self) -> None:
        if hasattr(self, "runner"):
            self.runner.start()
        else:
            super().start_bundle()

    def finish_bundle(self) -> Any:
        self.runner.finish()
        bundles = [receiver.take_bundle(tag) for tag, receiver in self._tagged_receivers.items()]
        self._idle_evaluators[self._applied_ptransform] = self
        return TransformResult(self, bundles, [], None, None)
