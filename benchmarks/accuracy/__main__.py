"""Run the study, and rewrite the tables of docs/accuracy-tables.md and its charts."""

import argparse
import sys
import time

from benchmarks.accuracy import (
    bias,
    chosen_ids,
    claims,
    cohorts,
    compact,
    coverage,
    peers,
    sets,
    shards,
    sizes,
    steps,
)
from benchmarks.accuracy.report import DOCS, Report

SECTIONS = {
    section.__name__.removeprefix("report_"): section
    for section in [
        coverage.report_default_sketch,
        coverage.report_worst_coverage,
        coverage.report_algorithms,
        coverage.report_tiny_sizes,
        shards.report_shards,
        sets.report_set_operations,
        sets.report_overlaps,
        sets.report_predicates,
        cohorts.report_cohort_cells,
        sizes.report_exact_sizes,
        sizes.report_sampled_sizes,
        steps.report_step_invariants,
        bias.report_enumeration,
        bias.report_aborts,
        bias.report_few_bits,
        chosen_ids.report_chosen_ids,
        compact.report_compact_counts,
        compact.report_compact_overlaps,
        compact.report_compact_peers,
        peers.report_peers,
        claims.report_claims,
    ]
}


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"only these, of: {', '.join(SECTIONS)}")
    requested = parser.parse_args(argv).sections or list(SECTIONS)
    if unknown := [name for name in requested if name not in SECTIONS]:
        parser.error(f"unknown section: {', '.join(unknown)}; see --help")
    page, failures = DOCS / "accuracy-tables.md", []
    for name in requested:
        report, started = Report(DOCS / "images"), time.process_time()
        SECTIONS[name](report)
        page.write_text(report.update_page(page.read_text("utf-8")), "utf-8")
        print(f"{name}: {time.process_time() - started:.0f} s", file=sys.stderr)
        failures += report.failures
    for claim in failures:
        print(f"does not hold: {claim}", file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
