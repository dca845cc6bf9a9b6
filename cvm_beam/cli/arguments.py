"""The flags that commands share. Each has the name of the library keyword that it sets."""

import argparse
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, cast

from cvm_beam.io.file_options import FORMATS, QUOTINGS, FileKeywords
from cvm_beam.query import ID_RULES, Query
from cvm_beam.sketch.algorithms import ALGORITHMS
from cvm_beam.windows.axes import WEEKDAYS


class Flag:
    """Takes a usage such as "--totals", "--top N" or, if it may repeat, "--by COLUMN..."."""

    def __init__(self, usage: str, help: str = "", **options: Any) -> None:
        names, _, metavar = usage.partition(" ")
        self.names, self.options = names.split("/"), dict[str, Any](help=help)
        if metavar.endswith("..."):
            self.options = {"help": f"{help}; may repeat", "action": "append", "default": []}
        if metavar:
            self.options["metavar"] = metavar.removesuffix("...")
        elif not options:
            self.options["action"] = "store_true"
        if options.get("default"):
            self.options["help"] = f"{help} (default: %(default)s)"
        self.options |= options


class _StoreOnce(argparse.Action):
    """A second condition could be meant to narrow, to widen or to replace the first."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        if getattr(namespace, self.dest) not in (None, value):
            parser.error(f"{flag} is given twice; join the conditions with `and` or `or`")
        setattr(namespace, self.dest, value)


def parse_fraction(text: str) -> float:
    try:
        number = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        number = 0.0
    if not 0 < number < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not between 0 and 1; write 0.05 or 5%")
    return number


FILES = Flag("files FILE", "a path, directory or glob, or - for standard input", nargs="+")
NULL = Flag("--null MARKER...", "text that means no value, such as NA")
TIME_FORMAT = [
    Flag(
        "--time-format FORMAT",
        "a strptime pattern, or epoch-d, epoch-s, epoch-ms, epoch-us, epoch-ns, excel, day-first "
        "or month-first (default: detected)",
    ),
    Flag("--dst", "the instant of a repeated or skipped local time", choices=("earlier", "later")),
]
BY = Flag("--by COLUMN...", "a key to group by")
SUMMARIZING = [
    Flag("--totals", "also count without the last key, the last two, and so on"),
    Flag(
        "--having SQL",
        'keep the result rows that match, as in "estimate >= 100"',
        action=_StoreOnce,
    ),
    Flag("--top N", "keep the N largest keys of each window, measure and level", type=int),
]
QUERY = [
    Flag("--value COLUMN...", "the column or dotted path to count; several count combinations"),
    BY,
    Flag("--where SQL", "count only the rows that match this condition", action=_StoreOnce),
    Flag("--define NAME=SQL...", 'a computed column, as in "site=lower(host)"'),
    Flag("--measure NAME=COLUMN...", 'a named count, as in "n=id where paid"', dest="measures"),
    *SUMMARIZING,
    Flag("--time COLUMN...", "the event time; or its date, and then its time of day", default=None),
    *TIME_FORMAT,
    NULL,
    Flag("--not-null MARKER...", "a null marker to count as a value, such as NULL"),
    Flag("--ids", "how ids are converted before hashing", choices=ID_RULES, default="text"),
]
WINDOW = Flag("--window LENGTH", "such as 5m, 7d or 6mo, or day, week, month, quarter or year")
CALENDAR = [
    Flag("--week-start DAY", "such as sunday (default: monday)", type=str.lower, choices=WEEKDAYS),
    Flag("--timezone ZONE", "the zone of windows, and of times without an offset"),
]
WINDOWS = [WINDOW, Flag("--every LENGTH", "start a sliding window at this interval"), *CALENDAR]
CUMULATIVE = Flag("--cumulative", "count from the start of each --window, in steps of --every")
SESSION_GAP = Flag("--session-gap DURATION", "count per session, which ends after this idle time")
CONFIDENCE = Flag("--confidence P", "the coverage of the bounds", type=parse_fraction, default=0.95)
COMPACT = Flag("--compact", "sketches about thirty times smaller, for a little more error")
ALGORITHM = [
    Flag("--algorithm", "the estimator", choices=list(ALGORITHMS), default="dond"),
    Flag("--scores", "random resists adversarial ids", choices=("hash", "random"), default="hash"),
]
KEEP_SKETCH = [
    Flag("--keep-sketch", "add each row's sketch, for rollup, overlap, cohorts and inspect"),
    Flag("--sketch-format", "implies --keep-sketch (default: cvm)", choices=("cvm", "theta")),
]
SKETCH = [
    Flag("--size N", "values per sketch; counts up to N are exact (default: 4096)", type=int),
    Flag("--error E", "choose the size for this relative error", type=parse_fraction),
    CONFIDENCE,
    *ALGORITHM,
    Flag("--seed N", "the seed of the hash or of the random scores", type=int),
    Flag("--bits N", "bits per score, for a discrete algorithm", type=int),
    COMPACT,
    *KEEP_SKETCH,
    Flag("--keep-values", "store the sampled values in each sketch; implies --keep-sketch"),
]
READING = [
    Flag("--input-format", "(default: detected)", choices=FORMATS),
    Flag("--encoding NAME", "such as utf-16 or windows-1252 (default: utf-8)"),
    Flag("--delimiter CHAR", "one character, or tab (default: detected)"),
    Flag("--header-line N", "the line that names the columns (default: detected)", type=int),
    Flag("--no-header", "the first row is data, and the columns are named 1, 2, ..."),
    Flag("--columns A,B,C", "the column names of a file that has no header"),
    Flag("--quoting", "how a quote inside quotes is escaped", choices=QUOTINGS),
]
STORED_INPUT = [
    Flag("files FILE", "a path, glob or directory of sketches, or a database URL", nargs="+"),
    Flag("--table NAME", "the table to read, if FILE is a database URL"),
    Flag("--seed N", "the hash seed of Theta sketches (default: 9001)", type=int),
    Flag("--size N", "the size of Theta sketches; larger sketches shrink to it", type=int),
    Flag("--sketch-column COLUMN", "the column of sketches (default: sketch)"),
    Flag("--time COLUMN", "each row's start, date, or record of start and end", action="append"),
    Flag("--stored-window LENGTH", "the length of a row's window, if --time is only its start"),
    *TIME_FORMAT,
    *READING,
]
MERGING = [
    BY,
    Flag("--measure NAME...", "read only this stored measure"),
    Flag(
        "--where SQL",
        "a condition on the stored keys, window_start and window_end",
        action=_StoreOnce,
    ),
    Flag("--whole-windows", "omit windows that the stored rows cover only in part"),
    Flag("--retyped COLUMN...", "a key that another tool converted to numbers or booleans"),
    Flag("--skip-unfinished", "omit windows for which `stream` has written only early rows"),
    Flag("--allow-partial", "accept gaps, missing shards or keys, cut rows, differing definitions"),
]
OUTPUT = [
    Flag("--output/-o PATH", "write here instead of to standard output"),
    Flag("--format", "(default: by --output's name)", choices=("table", "csv", "jsonl", "parquet")),
]
DATABASE = [
    Flag("--output-db URL", "sqlite:///FILE or postgresql://..., or env:NAME or file:PATH"),
    Flag("--output-table NAME", "the table, which is created if it is missing"),
    Flag("--write-mode", "if a row lacks ids that are stored", choices=("merge", "replace")),
]
PLOT = Flag("--plot FILE", "also draw a chart, as PNG or SVG")
SUMMARY = [
    Flag("--summary FILE", "write as JSON how many rows were read, filtered and counted"),
    Flag("--strict", "make any warning about the input an error"),
]


def parse_arguments(
    parser: argparse.ArgumentParser,
    groups: Mapping[str, Sequence[Flag]],
    argv: Sequence[str],
    runs_pipeline: bool,
) -> Arguments:
    """Returns the values of the flags in `groups`, and Beam's options as `beam_args`."""
    for title, flags in groups.items():
        group = parser.add_argument_group(title)
        for flag in flags:
            group.add_argument(*flag.names, **flag.options)
    if runs_pipeline:
        parser.epilog = "Beam's own options, such as --runner, pass through."
    else:
        parser.epilog = "Beam's options for filesystems, such as --s3_endpoint_url, apply."
    beam_args: list[str] = []
    if {x.partition("=")[0] for x in argv if x[:2] == "--"} - parser._option_string_actions.keys():
        from cvm_beam.cli import beam_options

        argv, beam_args = beam_options.split_beam_arguments(parser, argv)
        if not runs_pipeline:
            beam_options.apply_filesystem_options(parser, beam_args)
    return parser.parse_intermixed_args(argv, Arguments(beam_args=beam_args))


class Arguments(argparse.Namespace):
    """The output flags read as None in a command that lacks them."""

    output_db = output_table = output_topic = write_mode = plot = summary = cast(Any, None)


def create_query(args: Arguments) -> Query:
    fields = [field.name for field in dataclasses.fields(Query) if field.name in args]
    keywords = {name: getattr(args, name) for name in fields}
    keywords["keep_sketch"] |= bool(args.output_db)  # The companion table stores the sketches.
    return Query(**keywords)


def get_file_keywords(args: Arguments) -> Any:
    return {name: getattr(args, name) for name in FileKeywords.__annotations__}
