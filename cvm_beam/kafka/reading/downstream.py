"""What the steps after a read mean for resuming it, and for the windows that it covers in part."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from cvm_beam.kafka.options import ReadOptions
from cvm_beam.kafka.plan import Plan
from cvm_beam.kafka.reading.window_bounds import WindowBounds, WindowChain
from cvm_beam.runners.live.feed import MAX_WATERMARK, MIN_WATERMARK, CompleteWindowRange

if TYPE_CHECKING:
    from cvm_beam.runners.graph import StatefulStep


def adapt_to_count(
    steps: Sequence[StatefulStep], bounds: WindowBounds, windows: Any
) -> list[StatefulStep]:
    """Returns these steps as the read sees them, if it counts in `windows` before them."""
    adapted = []
    for step in steps:
        if (chain := _create_chain(step)) and chain.levels[0].name != bounds.name:
            step = step._replace(windows=(windows, *step.windows))
        # A correction replaces its row, so a step that fires again needs nothing from before.
        adapted.append(
            step._replace(refires=False) if chain and chain.name == bounds.name else step
        )
    return adapted


def check_resumable(options: ReadOptions, steps: Sequence[StatefulStep]) -> None:
    """A restart rebuilds what a step had kept by reading its open windows again."""
    for step in steps if options.group else ():
        if step.windows and options.bounds is None:
            scope, remedy = "by window", "give ReadFromKafka the same window="
        elif step.windows and _create_chain(step) is None:
            scope = "by sessions, or other windows that may have begun at any time"
            remedy = "count in other windows"
        elif step.refires and not options.bounded:
            scope = "with allowed lateness" if step.windows else "since the job began"
            remedy = "count in windows that close, with a longer max_delay in place of lateness"
        elif not step.windows and not (options.bounded and step.keeps.value == "groups"):
            scope, remedy = "in the global window", "put that step in windows"
        else:
            continue
        raise ValueError(
            f"{step.label} {step.keeps.value} {scope}, so after a restart of the group "
            f"{options.group!r} its counts would be partial; {remedy}, or give the read no group"
        )


def check_fixed_plan(
    options: ReadOptions, plan: Plan | None, steps: Sequence[StatefulStep]
) -> None:
    """For the splittable DoFn, whose plan is fixed before the steps that follow it are known."""
    if resumes := options.bounded and options.group is not None:
        check_resumable(options, steps)
    is_trimmed = plan and (plan.keep_from > MIN_WATERMARK or plan.keep_until < MAX_WATERMARK)
    if options.bounds is None or not (resumes or is_trimmed):
        return
    for step, chain in find_window_chains(steps):
        if chain.name != options.bounds.name:
            cause = f"{step.label} has other windows than its ReadFromKafka"
            remedy = "give each kind of window a read of its own"
        elif step.joined and resumes:
            cause = f"{step.label} joins a ReadFromKafka that has a group with another source"
            remedy = "read both with one ReadFromKafka, or with no group"
        else:
            continue
        raise ValueError(f"{cause}, so some may be partial; {remedy}, or use the DirectRunner")


def find_window_chains(steps: Sequence[StatefulStep]) -> list[tuple[StatefulStep, WindowChain]]:
    """Leaves out the steps whose windows have no bounds that are known in advance."""
    return [(step, chain) for step in steps if (chain := _create_chain(step))]


def get_window_limits(
    plan: Plan, chains: Sequence[tuple[StatefulStep, WindowChain]]
) -> dict[str, CompleteWindowRange]:
    """For each step, the windows that it gets all the records of and has not given before."""
    limits: dict[str, CompleteWindowRange] = {}
    for step, chain in chains:
        after = chain.get_partial_end(plan.keep_from)
        if not step.feeds_other_windows and not step.refires:
            after = max(after, plan.closed)
        known = limits.get(step.label, CompleteWindowRange())
        limits[step.label] = CompleteWindowRange(max(after, known.after), plan.keep_until)
    return limits


def _create_chain(step: StatefulStep) -> WindowChain | None:
    try:
        levels = [WindowBounds(each, gaps=True) for each in step.windows]
    except ValueError, AttributeError, IndexError:
        return None  # They merge, have no start, or leave some times in no window.
    return WindowChain(levels) if levels else None
