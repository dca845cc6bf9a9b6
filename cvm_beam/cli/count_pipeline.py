"""Runs CountFiles for `cvm-beam count`, when a runner or another Beam option is given.

Workers may be on other machines, so their output returns through files in a staging directory.
"""

import base64
import contextlib
import json
import os
import tempfile
import uuid
from collections import defaultdict
from itertools import chain
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.io.filesystems import FileSystems
from apache_beam.options import pipeline_options

from cvm_beam.cli.arguments import Arguments, get_file_keywords
from cvm_beam.cli.beam_options import create_pipeline_options
from cvm_beam.engine.selection import Selection
from cvm_beam.engine.statistics import RowStatistics
from cvm_beam.io.errors import BadRow
from cvm_beam.io.filesystem import is_remote
from cvm_beam.query import Query, QueryPlan, get_plan
from cvm_beam.results.count import BYTES_PER_THREAD, Outcome
from cvm_beam.results.run_scope import RunScope, set_run_scope
from cvm_beam.results.schema import create_schema, get_identity_names, sort_rows
from cvm_beam.runners.detection import LOCAL_RUNNER, workers_are_local
from cvm_beam.transforms.by_query import CountFiles
from cvm_beam.transforms.io.parts import WriteParts, create_file
from cvm_beam.transforms.io.result_rows import deserialize_tables, serialize_table
from cvm_beam.windows.kinds import Windows


class PipelineCount:
    """Has the attributes of `results.count.LocalCount`, and returns the same outcome."""

    def __init__(self, query: Query, args: Arguments, stack: contextlib.ExitStack) -> None:
        options = create_pipeline_options(args.beam_args)
        count = CountFiles(args.files, query, **get_file_keywords(args))
        self._query, self.listing = query, count.listing
        self.total_bytes = sum(file.size for file in self.listing.files)
        # A seeded count with random scores depends on how the input is partitioned.
        if query.scores != "random":
            set_worker_count(options, args.beam_args, self.total_bytes // BYTES_PER_THREAD)
        self._pipeline = beam.Pipeline(options=options)
        directory = _create_staging_directory(options, stack)
        self._index_paths = [FileSystems.join(directory, name) for name in ("results", "reports")]
        count = count.with_bad_rows() if args.bad_rows else count
        results, bad_rows = count.expand_blocks(self._pipeline)
        # Staging a collection takes several stages, so the small ones are flattened.
        reports = [
            collection | f"Encode {index}" >> beam.Map(_encode_line)
            for index, collection in enumerate([bad_rows, results.report])
        ]
        staged = results.blocks | beam.Map(_encode_line), reports | beam.Flatten()
        for index, (lines, path) in enumerate(zip(staged, self._index_paths, strict=True)):
            write = WriteParts(path, lambda file: contextlib.nullcontext(file.write))
            lines | f"Stage {index}" >> write | f"Index {index}" >> beam.Map(_write_index, path)
        self.columns = results.columns

    def run(self) -> Outcome:
        result, plan = self._pipeline.run(), get_plan(self._query)
        result.wait_until_finish()
        if result.state != "DONE":
            raise ValueError(f"the job has no results: its final state is {result.state}")
        items = defaultdict[str, list[Any]](list)
        for path in chain(*(json.loads(_read_staged_file(index)) for index in self._index_paths)):
            for kind, item in map(json.loads, _read_staged_file(path).splitlines()):
                items[kind].append(base64.b64decode(item) if kind == "block" else item)
        statistics, warnings = Selection(plan).create_statistics(), list[str]()
        for texts, _, fields in items["report"]:
            warnings += texts
            statistics.merge(RowStatistics.from_fields(fields))
        statistics.add_bad_rows(len(items["bad_row"]))
        statistics.add_files(self.listing)
        empty = serialize_table(create_schema(self.columns).empty_table())
        table = deserialize_tables([*items["block"], empty])
        keys = pa.table({f"_{name}": table[name] for name in get_identity_names(self.columns)})
        group_count = len(keys.group_by(keys.column_names).aggregate([])) if keys.columns else 1
        if group_count < len(table):
            raise ValueError("the runner returned two results for one window of a key")
        table = set_run_scope(sort_rows(table, self.columns), _infer_run_scope(plan, statistics))
        bad_rows = sorted(map(BadRow._make, items["bad_row"]))
        return Outcome(table, bad_rows, sorted(warnings), statistics)


def set_worker_count(options: Any, beam_args: list[str], max_workers: int) -> None:
    """Gives the local runner a thread for each core, since Arrow and numpy release the GIL."""
    is_set = any(x.startswith(("--direct_num_workers", "--direct_running_mode")) for x in beam_args)
    if not is_set and options.view_as(pipeline_options.StandardOptions).runner == LOCAL_RUNNER:
        direct_options = options.view_as(pipeline_options.DirectOptions)
        direct_options.direct_num_workers = max(1, min(pa.cpu_count(), max_workers))


def _infer_run_scope(plan: QueryPlan, statistics: RowStatistics) -> RunScope | None:
    """The workers filter the rows, so the scope is all windows from the first event to the last."""
    first, last = statistics.first_time, statistics.last_time
    if plan.result_filter is None:
        return None
    if not isinstance(plan.windows, Windows) or first is None or last is None:
        return RunScope([], [])
    last_end = max((end for _, end in plan.windows.get_spans_at(last)), default=last)
    return RunScope([(first + 1, last_end + 1)], [])


def _encode_line(item: Any) -> bytes:
    if isinstance(item, pa.Table):
        return b'["block", "%b"]\n' % base64.b64encode(serialize_table(item))
    kind = "bad_row" if isinstance(item, BadRow) else "report"
    return json.dumps([kind, item], default=vars).encode() + b"\n"


def _write_index(part_paths: list[str], path: str) -> None:
    with create_file(path) as file:
        file.write(json.dumps(part_paths).encode())


def _read_staged_file(path: str) -> Any:
    if not FileSystems.exists(path):
        raise ValueError(
            f"the workers' results did not arrive at {path}; "
            "set --temp_location to a directory that they share with this machine"
        )
    with FileSystems.open(path) as file:
        return file.read()


def _create_staging_directory(options: Any, stack: contextlib.ExitStack) -> str:
    """Returns a new directory, which `stack` removes."""
    location = options.view_as(pipeline_options.GoogleCloudOptions).temp_location
    if not location and not workers_are_local(options):
        raise ValueError(
            "this runner's workers cannot return results through this machine's disk; set "
            "--temp_location to a directory that both can reach, or --environment_type LOOPBACK"
        )
    name = f"cvm-beam-{uuid.uuid4().hex}"
    if location and is_remote(location):
        directory = str(FileSystems.join(location, name, ""))
    else:
        directory = os.path.abspath(os.path.join(location or tempfile.gettempdir(), name))
        os.makedirs(directory, mode=0o777 if location else 0o700)

    @stack.callback
    def remove_directory() -> None:
        with contextlib.suppress(OSError):
            FileSystems.delete([directory])

    return directory
