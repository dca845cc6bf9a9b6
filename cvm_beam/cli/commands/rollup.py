"""`cvm-beam rollup`: stored sketches, merged into coarser windows and fewer keys."""

import pyarrow as pa

from cvm_beam.cli import arguments
from cvm_beam.cli.arguments import Arguments, Flag
from cvm_beam.cli.output import prepare_stored_call, remove_earlier_shards
from cvm_beam.query.arguments import parse_windows
from cvm_beam.results.coverage import parse_run_coverage
from cvm_beam.results.database.spec import QuerySpec
from cvm_beam.results.rollup import rollup
from cvm_beam.results.schema import RUN_COVERAGE, WINDOW_COLUMNS, create_role_column, get_columns
from cvm_beam.windows.kinds import SessionGap, Windows

_DISJOINT = Flag("--disjoint", "assert that no value is in two merged rows, for random scores")
FLAGS = {
    "input": arguments.STORED_INPUT,
    "merging": [*arguments.MERGING, *arguments.SUMMARIZING, _DISJOINT],
    "windows": [*arguments.WINDOWS, arguments.CUMULATIVE],
    "sketch": [arguments.CONFIDENCE, arguments.COMPACT, *arguments.KEEP_SKETCH],
    "output": [*arguments.OUTPUT, *arguments.DATABASE, arguments.PLOT],
}


def run(args: Arguments) -> None:
    source, keywords, outputs = prepare_stored_call(args)
    keywords["keep_sketch"] |= bool(args.output_db)  # The companion table stores the sketches.
    with outputs:
        table = rollup(source, **keywords)
        spec = QuerySpec(
            windows=_get_windows(args, table) if args.output_db else None,
            confidence=args.confidence,
            seed=args.seed,
            size=args.size,
            is_random=args.disjoint,
            is_filtered=bool(args.top or args.having),
        )
        outputs.open_rows(get_columns(table), spec)(table)
    # Input from a pipe may have been the shards themselves.
    if args.table is None and not any(file.label for file in source):
        remove_earlier_shards(args.output, [file.path for file in source])


def _get_windows(args: Arguments, table: pa.Table) -> Windows | SessionGap | None:
    """Returns the windows of the rows, which may be in the zone of the stored days."""
    if args.window is None or not len(table):
        return None
    first = table.slice(0, 1)
    start, end = (first[name].cast(pa.int64())[0].as_py() for name, _ in WINDOW_COLUMNS)
    coverage = first[create_role_column(RUN_COVERAGE, args.by).name][0].as_py()
    week_start = args.week_start if "week" in (args.window, args.every) else None
    for zone in (args.timezone, coverage and parse_run_coverage(coverage)[1]):
        windows = parse_windows(args.window, args.every, zone, args.cumulative, week_start)
        if isinstance(windows, Windows) and (start, end) in windows.get_spans_at(end - 1):
            break
    return windows
