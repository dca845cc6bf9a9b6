"""Merges the findings of a bounded input, so that each is judged once however many workers ran."""

from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms.trigger import DefaultTrigger
from apache_beam.transforms.window import GlobalWindows

from cvm_beam.engine.statistics import RowStatistics
from cvm_beam.io.validation import Findings
from cvm_beam.results.count import report_warnings


class InputReport(NamedTuple):
    """What is known of a bounded input once all of it is read."""

    warnings: list[str]
    id_spellings: str | None
    statistics: RowStatistics


def validate_input(evidence: Any, id_names: Any, strict: bool) -> beam.PCollection:
    """From collections of ("", Finding) and ("", RowStatistics) to at most one `InputReport`.

    The step raises InputError for ambiguous input, and with `strict` for any warning.
    """
    one_window = [
        each | f"OneWindow{index}" >> beam.WindowInto(GlobalWindows(), DefaultTrigger())
        for index, each in enumerate(evidence)
    ]
    return (
        one_window
        | "Evidence" >> beam.Flatten()
        | "GatherEvidence" >> beam.GroupByKey()
        | "Validate" >> beam.Map(_create_report, id_names, strict)
    )


def wait_for_validation(counts: beam.PCollection, report: Any) -> beam.PCollection:
    """Blocks `counts` until validation has passed, so that no sink writes an invalid count."""
    if report is None:
        return counts
    wait = beam.Map(lambda count, _: count, beam.pvalue.AsIter(report))
    return counts | "Validated" >> wait.with_output_types(counts.element_type or Any)


def _create_report(group: Any, id_names: Any, strict: bool) -> Any:
    findings, statistics = Findings(), RowStatistics()
    for item in group[1]:
        if isinstance(item, RowStatistics):
            statistics.merge(item)
        else:
            findings.add([item])
    warnings = findings.validate()
    if strict:
        report_warnings(warnings, strict=True)
    return InputReport(warnings, findings.format_id_spellings(id_names), statistics)
