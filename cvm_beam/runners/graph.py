"""Finds the stateful steps downstream of a source, and the windows that they keep state in."""

from collections.abc import Iterator, Sequence
from enum import Enum
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.pipeline import PipelineVisitor
from apache_beam.transforms import trigger
from apache_beam.transforms.userstate import is_stateful_dofn
from apache_beam.transforms.util import ReshufflePerKey
from apache_beam.transforms.window import GlobalWindows

from cvm_beam.runners.grouping import PLACEHOLDER_WINDOWS
from cvm_beam.runners.windowing import WindowingParDo


class StateKind(Enum):
    GROUPS = "groups"
    STATE = "keeps state"
    SIDE_INPUT = "takes a side input"


class StatefulStep(NamedTuple):
    """A step that stores elements until a window closes, listed once for each path to it.

    Attributes:
        windows: The WindowFns that elements were kept in upstream, ending with this step's.
            It is empty in the global window.
        feeds_other_windows: Whether a later step keeps its output in windows of its own.
        joined: Whether elements from another source come here too.
        refires: Whether a window takes more elements after it has given a result with the old.
    """

    label: str
    keeps: StateKind
    windows: tuple[Any, ...]
    feeds_other_windows: bool
    joined: bool
    refires: bool


class Grouping(beam.PTransform):
    """A primitive transform that replaces a GroupByKey."""


class _Path(NamedTuple):
    """What has happened to the source's elements along one path through the graph."""

    window: Any = None
    is_kept: bool = False  # Since `window` was assigned.
    kept_in: tuple[Any, ...] = ()
    kept_by: tuple[str, ...] = ()
    joined: bool = False


def list_steps(pipeline: Any) -> list[Any]:
    """The primitive steps, each after those that feed it."""
    steps = []

    class Visitor(PipelineVisitor):
        def visit_transform(self, step: Any) -> None:
            steps.append(step)

    pipeline.visit(Visitor())
    return steps


def get_producer(collection: Any) -> Any:
    step = collection.producer
    while step is not None and step.parts:
        step = step.parts[-1]
    return step


def _walk_upstream(collection: Any) -> Iterator[Any]:
    """Yields the step that produces the collection, then that of its first input, and so on."""
    while (step := get_producer(collection)) is not None and step.inputs:
        yield step
        collection = step.inputs[0]


def find_impulse(collection: Any) -> Any:
    """Returns the output of the Impulse that the collection comes from, or None."""
    steps = _walk_upstream(collection)
    return next((x.outputs[None] for x in steps if isinstance(x.transform, beam.Impulse)), None)


def find_tagged_output(collection: Any, tag: str) -> Any:
    """Returns the output with this tag of the nearest upstream step that has one, or None."""
    return next((x.outputs[tag] for x in _walk_upstream(collection) if tag in x.outputs), None)


def find_grouped_window_fn(collection: Any) -> Any:
    """Returns the WindowFn of the nearest upstream grouping, if a WindowInto has replaced it."""
    is_replaced = False
    for step in _walk_upstream(collection):
        is_replaced |= isinstance(step.transform, beam.WindowInto)
        is_reshuffle = isinstance(step.parent.transform, ReshufflePerKey)
        if isinstance(step.transform, WindowingParDo | beam.GroupByKey) and not is_reshuffle:
            return step.outputs[None].windowing.windowfn if is_replaced else None
    return None


def exclude_from_numbering(collection: Any) -> Any:
    """Gives the step that produces `collection` a fixed id, and returns the collection.

    Beam ends each step's id with its position in the pipeline, and Flink saves timers by that id.
    A numbered step ahead of a stateful one would therefore make older savepoints unusable.
    """
    step = collection.producer
    collection.pipeline.component_id_map._obj_to_id[step] = f"ref_{step.full_label}"
    return collection


def find_downstream_steps(source: Any, steps: Sequence[Any]) -> Iterator[Any]:
    reached = {source}
    for step in steps:
        inputs = [*step.inputs, *(side.pvalue for side in step.side_inputs)]
        if any(get_producer(each) in reached for each in inputs):
            reached.add(step)
            yield step


def find_stateful_steps(source: Any, steps: Sequence[Any]) -> list[StatefulStep]:
    paths, found = {source: [_Path()]}, []
    for step in find_downstream_steps(source, steps):
        inputs = [get_producer(each) for each in step.inputs]
        joined = any(each not in paths for each in inputs)
        input_paths = [
            path._replace(joined=path.joined or joined) for i in inputs for path in paths.get(i, ())
        ]
        if keeps := _get_state_kind(step):
            input_paths = [_record_stateful_step(path, step) for path in input_paths]
            found += [(step, keeps, step.inputs[0].windowing, path) for path in input_paths]
        for side in step.side_inputs:
            # After an Impulse, the step only emits its side input again, as we do for Prism.
            is_replay = isinstance(inputs[0].transform, beam.Impulse)
            kind = StateKind.GROUPS if is_replay else StateKind.SIDE_INPUT
            for side_path in paths.get(get_producer(side.pvalue), ()):
                path = _record_stateful_step(side_path, step)
                found.append((step, kind, side.pvalue.windowing, path))
                input_paths.append(path._replace(joined=path.joined or joined))
        # WindowFns need not be hashable.
        distinct = {(id(p.window), p.is_kept, *map(id, p.kept_in), *p[3:]): p for p in input_paths}
        paths[step] = [_apply_windowing(path, step) for path in distinct.values()]
    return [
        StatefulStep(
            step.full_label,
            keeps,
            path.kept_in if path.window is not None else (),
            any(
                step.full_label in later.kept_by and len(later.kept_in) > len(path.kept_in)
                for *_, later in found
            ),
            path.joined,
            _can_refire(windowing),
        )
        for step, keeps, windowing, path in found
    ]


def _get_state_kind(step: Any) -> StateKind | None:
    transform = step.transform
    if isinstance(transform, beam.GroupByKey | Grouping):
        return None if isinstance(step.parent.transform, ReshufflePerKey) else StateKind.GROUPS
    if isinstance(transform, beam.ParDo) and is_stateful_dofn(transform.dofn):
        return StateKind.STATE
    return None


def _record_stateful_step(path: _Path, step: Any) -> _Path:
    kept_in = path.kept_in if path.is_kept or path.window is None else (*path.kept_in, path.window)
    return path._replace(is_kept=True, kept_in=kept_in, kept_by=(*path.kept_by, step.full_label))


def _apply_windowing(path: _Path, step: Any) -> _Path:
    output = next((o for o in step.outputs.values() if isinstance(o, beam.PCollection)), None)
    if output is None or isinstance(step.parent.transform, ReshufflePerKey):
        return path
    window, assigns = output.windowing.windowfn, isinstance(step.transform, beam.WindowInto)
    if isinstance(window, GlobalWindows):
        # Only a WindowInto ends a window. Other steps leave it just for the length of a shuffle.
        return path._replace(window=None) if assigns else path
    if window is PLACEHOLDER_WINDOWS or (window is path.window and not assigns):
        return path
    return path._replace(window=window, is_kept=False)


def _can_refire(windowing: Any) -> bool:
    if isinstance(windowing.windowfn, GlobalWindows):
        accumulates = windowing.accumulation_mode == trigger.AccumulationMode.ACCUMULATING
        return bool(accumulates and windowing.triggerfn != trigger.DefaultTrigger())
    return bool(windowing.allowed_lateness > 0)
