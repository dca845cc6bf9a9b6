"""Beam's streaming DirectRunner, with a source that reads a Feed.

Beam's public interface, a TestStream over gRPC, has no back-pressure, tells the source nothing of
what was finished, and fires every open window as final when the connection drops.
"""

import time
from typing import Any

import apache_beam as beam
from apache_beam.options.value_provider import RuntimeValueProvider
from apache_beam.runners.direct.direct_metrics import DirectMetrics
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner, DirectPipelineResult
from apache_beam.runners.direct.executor import _ExecutorServiceParallelExecutor as _Executor
from apache_beam.runners.direct.transform_evaluator import _TransformEvaluator
from apache_beam.runners.direct.util import TransformResult
from apache_beam.runners.runner import PipelineState
from apache_beam.runners.worker import statesampler
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import MAX_TIMESTAMP, MIN_TIMESTAMP, Timestamp

from cvm_beam.runners.compatibility import LIVE_STREAM, require_feature
from cvm_beam.runners.completion import get_counter_totals
from cvm_beam.runners.graph import StateKind, find_downstream_steps, find_stateful_steps, list_steps
from cvm_beam.runners.live.combine import FoldEvaluator, FoldOverride, FoldPerKey
from cvm_beam.runners.live.execution import Execution
from cvm_beam.runners.live.feed import MAX_WATERMARK, MIN_WATERMARK, CompleteWindowRange, Feed, Step

_STOP_TIMEOUT_SECONDS = 5


class ReadFeed(beam.PTransform):
    """Emits the feed's elements and its watermark."""

    def __init__(self, feed: Feed) -> None:
        super().__init__()
        self.feed = feed
        self.run: _Run

    def get_windowing(self, inputs: Any) -> Any:
        return beam.Windowing(GlobalWindows())

    def expand(self, begin: Any) -> Any:
        if not isinstance(begin.pipeline.runner, FeedRunner):
            begin.pipeline.runner = FeedRunner()
        return beam.PCollection(begin.pipeline, is_bounded=self.feed.bounded)


class FeedRunner(BundleBasedDirectRunner):
    @staticmethod
    def is_fnapi_compatible() -> bool:
        # Otherwise Beam would first copy the pipeline through its protos, which cannot hold a feed.
        return True

    @require_feature(LIVE_STREAM)
    def run_pipeline(self, pipeline: Any, options: Any) -> Any:
        run = _Run(pipeline, options)
        try:
            run.start()
        except BaseException:
            run.close()
            raise
        return _Result(run)


class _Run:
    """The state that the feeds of one running pipeline share."""

    def __init__(self, pipeline: Any, options: Any) -> None:
        self.is_stop_requested = self.is_halted = False
        self.sampler: Any = None
        self._open_feeds: list[Feed] = []
        groupings = beam.CombinePerKey, beam.GroupByKey
        pipeline.replace_all([FoldOverride(kind, self._is_replaying) for kind in groupings])
        steps = list_steps(pipeline)
        self._folds = [step.transform for step in steps if isinstance(step.transform, FoldPerKey)]
        self._feeds = {x: x.transform.feed for x in steps if isinstance(x.transform, ReadFeed)}
        evaluators = {ReadFeed: _FeedEvaluator, FoldPerKey: FoldEvaluator}
        self.execution = Execution(pipeline, options, evaluators, self._prepare_feeds(steps))
        steps = self.execution.steps
        self._downstream_steps = {x: set(find_downstream_steps(x, steps)) for x in self._feeds}

    def _prepare_feeds(self, steps: list[Any]) -> dict[str, CompleteWindowRange]:
        """Where feeds join, a window is complete only if it is complete in each of them."""
        limits: dict[str, CompleteWindowRange] = {}
        for source, feed in self._feeds.items():
            source.transform.run = self
            stateful_steps = find_stateful_steps(source, steps)
            labels = {x.label for x in stateful_steps if x.keeps is not StateKind.SIDE_INPUT}
            for label, (after, by) in feed.prepare(stateful_steps).items():
                if label in labels and (after, by) != CompleteWindowRange():
                    known = limits.get(label, CompleteWindowRange())
                    limits[label] = CompleteWindowRange(max(after, known.after), min(by, known.by))
        return limits

    def start(self) -> None:
        for feed in self._feeds.values():
            self._open_feeds.append(feed)
            feed.open(lambda: len({window for fold in self._folds for window in fold.windows}))
        RuntimeValueProvider.set_runtime_options({})
        self.execution.executor.start(self.execution.roots)

    def finish(self, result: Any) -> None:
        self.execution.tear_down()
        for source, feed in self._feeds.items():
            feed.finish(self._get_joint_watermark(source), get_counter_totals(result))

    def _get_joint_watermark(self, source: Any) -> int:
        """Returns the minimum watermark of the feeds that are joined with this one."""
        return min(
            feed.watermark
            for step, feed in self._feeds.items()
            if step is source
            or (feed.windowed and self._downstream_steps[source] & self._downstream_steps[step])
        )

    def close(self) -> None:
        while self._open_feeds:
            self._open_feeds.pop().close()
        self.execution.tear_down()

    def _is_replaying(self) -> bool:
        return any(feed.replaying for feed in self._feeds.values())

    def halt(self, error: BaseException | None) -> None:
        """Stops the executor. To end the input instead would fire the open windows as final."""
        self.is_halted = True
        updates = self.execution.executor._executor.visible_updates
        updates.offer(_Executor._VisibleExecutorUpdate(error))

    def poll(self, source: Any) -> Step:
        self.sampler = statesampler.get_current_tracker()
        try:
            if self.is_halted:
                time.sleep(0.01)
            elif not self.is_stop_requested:
                return self._feeds[source].step(self._get_settled_watermark(source))
            else:
                for step, feed in self._feeds.items():
                    feed.stop(self._get_settled_watermark(step))
                self.halt(None)
        except Exception as error:
            self.halt(
                error
            )  # If it were raised, the runner would retry the step, and lose a batch.
        return Step((), MIN_WATERMARK)

    def _get_settled_watermark(self, source: Any) -> int | None:
        """The watermark that all the steps after a source have reached, or None if work remains.

        The source is polled only when the runner is idle, so such work has failed or is blocked.
        """
        manager, feed = self.execution.context._watermark_manager, self._feeds[source]
        watermarks = [manager.get_watermarks(step) for step in self._downstream_steps[source]]
        pending = {bundle for each in watermarks for bundle in each._pending}
        # A bundle that waits for a side input holds the watermark back to its own time.
        if pending and not (feed.windowed and pending <= self.execution.get_blocked_bundles()):
            return None
        min_watermark = min(each.output_watermark for each in watermarks)
        micros = MIN_WATERMARK if min_watermark <= MIN_TIMESTAMP else min_watermark.micros
        # A bounded feed ends by closing windows that its next run may still add to.
        return min(micros, self._get_joint_watermark(source)) if feed.bounded else micros


class _Result(DirectPipelineResult):
    def __init__(self, run: _Run) -> None:
        super().__init__(run.execution.executor, run.execution.context)
        self._run = run

    def wait_until_finish(self, duration: Any = None) -> Any:
        if PipelineState.is_terminal(self.state):
            return self.state
        try:
            super().wait_until_finish(duration)
        except KeyboardInterrupt:
            self.cancel()
            raise
        except NotImplementedError:
            raise
        except BaseException:
            self._run.close()
            raise
        try:
            if self._run.is_halted:
                self._state = PipelineState.CANCELLED
            else:
                self._run.finish(self)
        finally:
            self._run.close()
        return self.state

    def metrics(self) -> Any:
        """Beam collects only each step's first bundle, though later ones add to the same cells."""
        metrics, sampler = DirectMetrics(), self._run.sampler
        states = list(sampler._states_by_name.values()) if sampler else []
        for container in {state.metrics_container for state in states} - {None}:
            updates = container.get_cumulative()
            metrics.commit_logical(None, updates)
            metrics.commit_physical(None, updates)
        return metrics

    def cancel(self) -> None:
        """Finishes and commits the current step. Open windows are not emitted."""
        run, workers = self._run, self._executor._executor.executor_service
        run.is_stop_requested = True
        deadline = time.monotonic() + _STOP_TIMEOUT_SECONDS
        while not (run.is_halted or workers.shutdown_requested) and time.monotonic() < deadline:
            time.sleep(0.01)
        if not run.is_halted:
            run.halt(None)
        workers.shutdown()
        for worker in workers.workers:
            workers.queue.put(None)  # Wakes it, if it waits for a task.
            worker.join(1)
        if not any(worker.is_alive() for worker in workers.workers):
            run.close()
        self._state = PipelineState.CANCELLED


class _FeedEvaluator(_TransformEvaluator):
    """The runner evaluates a source again only when it has nothing else left to do."""

    def process_element(self, element: Any) -> None:
        pass

    def finish_bundle(self) -> Any:
        source, context = self._applied_ptransform, self._evaluation_context
        step = source.transform.run.poll(source)
        output = context.create_bundle(source.outputs[None])
        for element, micros in step.elements:
            output.add(GlobalWindows.windowed_value(element, Timestamp(micros=micros)))
        next_bundle = context.create_bundle(beam.pvalue.PBegin(source.outputs[None].pipeline))
        unprocessed = [] if step.watermark == MAX_WATERMARK else [next_bundle]
        holds = {None: _to_beam_watermark(step.watermark)}
        return TransformResult(self, [output] if step.elements else [], unprocessed, None, holds)


def _to_beam_watermark(micros: int) -> Any:
    if micros in (MIN_WATERMARK, MAX_WATERMARK):
        return MIN_TIMESTAMP if micros == MIN_WATERMARK else MAX_TIMESTAMP
    # At exactly a window's end this runner has fired the window yet still accepts its elements,
    # which it would emit as a second, partial count.
    return Timestamp(micros=micros // 1000 * 1000 + 1)
