"""`cvm-beam count`: distinct values in files."""

import contextlib
from typing import Any

from cvm_beam.cli import arguments
from cvm_beam.cli.arguments import Arguments, Flag
from cvm_beam.cli.output import Outputs, open_summary, remove_earlier_shards
from cvm_beam.cli.terminal import print_message, show_progress, suppress_library_output
from cvm_beam.query import get_plan
from cvm_beam.results.count import LocalCount, report_warnings
from cvm_beam.results.database import QuerySpec
from cvm_beam.results.output_files import open_atomic
from cvm_beam.results.text_format import format_json

FLAGS = {
    "input": [arguments.FILES, *arguments.READING],
    "query": arguments.QUERY,
    "windows": [*arguments.WINDOWS, arguments.CUMULATIVE, arguments.SESSION_GAP],
    "sketch": arguments.SKETCH,
    "output": [
        *arguments.OUTPUT,
        *arguments.DATABASE,
        *arguments.SUMMARY,
        arguments.PLOT,
        Flag("--exact", "add the true count, which takes memory for every distinct value"),
        Flag("--bad-rows FILE", "write unreadable rows here instead of stopping"),
    ],
}


def run(args: Arguments) -> None:
    query = arguments.create_query(args)
    if args.bad_rows == "-":
        raise ValueError("--bad-rows needs a file, since standard output is for results")
    with contextlib.ExitStack() as stack:
        if args.beam_args:
            from cvm_beam.cli.count_pipeline import PipelineCount

            count: Any = PipelineCount(query, args, stack)
        else:
            keywords = arguments.get_file_keywords(args)
            count = LocalCount(args.files, query, bool(args.bad_rows), **keywords)
        input_paths = [file.path for file in count.listing.files]
        summary = stack.enter_context(open_summary(args.summary))
        outputs = stack.enter_context(Outputs(args, input_paths, bad_rows=args.bad_rows))
        write = outputs.open_rows(count.columns, QuerySpec.from_plan(get_plan(query)))
        bad_file = stack.enter_context(open_atomic(args.bad_rows)) if args.bad_rows else None
        with suppress_library_output(), show_progress(count.total_bytes):
            table, bad_rows, warnings, summary["statistics"] = count.run()
        report_warnings(warnings, args.strict)
        if bad_file is not None:
            bad_file.writelines(format_json(row._asdict()).encode() + b"\n" for row in bad_rows)
        write(table)
    remove_earlier_shards(args.output, input_paths)
    if bad_rows:
        subject = "row was" if len(bad_rows) == 1 else "rows were"
        print_message(f"{len(bad_rows):,} bad {subject} not counted; see {args.bad_rows}")
