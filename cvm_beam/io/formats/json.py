"""Splits JSON files into records: one per line, in an array, indented, or in an envelope."""

import functools
import itertools
import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cvm_beam.io.errors import InputError
from cvm_beam.io.fields import Fields
from cvm_beam.io.formats.base import FileBatch, FormatReader, Splits
from cvm_beam.io.formats.text import (
    NOT_UTF8,
    ByteRange,
    TextBuffer,
    decode_for_display,
    find_line_ends,
)
from cvm_beam.io.json_parser import list_names, parse_records
from cvm_beam.io.json_text import find_brackets, split_values
from cvm_beam.io.raw_batch import RawBatch


class RecordBlock(NamedTuple):
    """`records` is a binary array, and `get_line` maps an index in it to a line number."""

    records: pa.Array
    get_line: Callable[[int], int]

    def locate_record(self, index: int) -> tuple[int, str]:
        return self.get_line(index), decode_for_display(self.records[index].as_py().strip())

    def split_adjacent(self, indexes: Sequence[int]) -> RecordBlock:
        """Splits those records that are several objects on one line, as Firehose writes them."""
        texts = ((index, self.records[index].as_py()) for index in indexes)
        splits = {
            index: split_values(text) for index, text in texts if re.search(rb"\}\s*\{", text)
        }
        if all(len(values) < 2 for values in splits.values()):
            return self
        groups = [splits.get(index) or [x] for index, x in enumerate(self.records.to_pylist())]
        origins = np.repeat(np.arange(len(groups)), list(map(len, groups)))
        records = pa.array(itertools.chain.from_iterable(groups), pa.binary())
        return RecordBlock(records, lambda index: self.get_line(int(origins[index])))


class JsonReader(FormatReader):
    """`names` are the query's, which determine whether an envelope can be streamed."""

    unit = "line"

    def __init__(self, buffer: TextBuffer, names: Sequence[str]) -> None:
        self.source, self._buffer, self._is_line_based = buffer.source, buffer, False
        keys = {match and match[1] for match in (re.match(r"([^.[]+)\[\]\.", x) for x in names)}
        key = keys.pop() if len(keys) == 1 else None
        is_long_object = False
        if key or not buffer.find_last_line_end():
            buffer.read_more()
            is_long_object = not buffer.is_final and all(find_brackets(buffer.data)[1].cumsum())
        is_long_line = not (buffer.find_last_line_end() or is_long_object)
        if re.match(rb"\s*\[\s*[{\]]", buffer.data):
            blocks = self._split_objects(1)
        elif key and is_long_object:
            blocks = self._split_envelope(key)
        elif is_long_line or re.match(rb'\s*\{[ \t]*[\r\n]\s*"', buffer.data):
            blocks = self._split_objects(0)
        else:
            blocks, self._is_line_based = self._split_lines(), True
        self.blocks = (block for block in blocks if len(block.records))

    @functools.cached_property
    def _first_names(self) -> list[str]:
        self.blocks, lookahead = itertools.tee(self.blocks)  # type: ignore[assignment]
        first_blocks = itertools.islice(lookahead, 1)
        return [name for x in first_blocks for name in list_names(x.split_adjacent([0]).records)]

    def get_column_names(self) -> list[str]:
        """Returns the names in the first records, including nested ones."""
        return self._first_names

    def plan_splits(self, fields: Fields, names: Sequence[str], size: int) -> Splits:
        if self._is_line_based:
            self._buffer.select_range(ByteRange(0, None, 1))
            yield from self._buffer.plan_ranges(size, self._buffer.find_last_line_end)

    def read_batches(
        self, fields: Fields, names: Sequence[str], split: Any = None
    ) -> Iterator[FileBatch]:
        if split:
            self._buffer.select_range(split)
        for block in filter(
            lambda x: len(x.records), self._split_lines() if split else self.blocks
        ):
            raw = RawBatch({"": pa.nulls(len(block.records))})
            if names:
                raw = parse_records(block.records, fields, names, NOT_UTF8)
                if (repaired := block.split_adjacent(list(raw.causes))) is not block:
                    block, raw = repaired, parse_records(repaired.records, fields, names, NOT_UTF8)
            yield FileBatch(raw, block.locate_record, block.records.nbytes)

    def read_records(self) -> Iterator[tuple[int, dict[str, Any]]]:
        for block in self.blocks:
            for index, text in enumerate(block.records):
                try:
                    record = json.loads(text.as_py())
                except ValueError, RecursionError:
                    record = None
                if not isinstance(record, dict):
                    location = f"{self.source}, line {block.get_line(index)}"
                    raise InputError(f"{location}: not a complete JSON object")
                yield block.get_line(index), record

    def _split_lines(self) -> Iterator[RecordBlock]:
        buffer = self._buffer
        for data in buffer.read_blocks():
            if not (length := buffer.find_last_line_end()):
                continue
            ends = find_line_ends(data, length) + 1
            offsets = np.concatenate([[0], ends[ends < length], [length]]).astype(np.int32)
            buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
            records = pa.Array.from_buffers(pa.binary(), len(offsets) - 1, buffers)
            is_filled = np.frombuffer(data, np.uint8)[offsets[:-1]] > ord(" ")
            for index in np.flatnonzero(~is_filled):
                is_filled[index] = bool(data[offsets[index] : offsets[index + 1]].strip())
            lines = np.flatnonzero(is_filled) + buffer.line
            buffer.consume(length, len(ends))
            yield RecordBlock(records if is_filled.all() else records.filter(is_filled), lines.item)

    def _split_envelope(self, key: str) -> Iterator[RecordBlock]:
        """Streams the list `key` of an object too large to hold, each item as {key: [item]}."""
        buffer, quoted_key, depth = self._buffer, json.dumps(key, ensure_ascii=False).encode(), 0
        list_prefix = re.compile(re.escape(quoted_key) + rb"\s*:\s*\[\z", re.IGNORECASE)
        for data in buffer.read_blocks():
            offsets, steps = find_brackets(data)
            depths = depth + np.cumsum(steps)
            members = offsets[(steps > 0) & (depths == 2)].tolist()
            starts = (at for at in members if list_prefix.search(data, max(at - 1000, 0), at + 1))
            if (start := next(starts, None)) is not None:
                buffer.consume(start)
                for records, get_line in self._split_objects(1, stop_at_close=True):
                    items = (b"{%b:[%b]}" % (quoted_key, item) for item in records.to_pylist())
                    yield RecordBlock(pa.array(items, pa.binary()), get_line)
                depth = 1
            else:
                depth += int(steps.sum())
                buffer.consume(len(data) if buffer.is_final else int(offsets.max(initial=-1)) + 1)
        self._check_closed(depth)

    def _split_objects(self, level: int, stop_at_close: bool = False) -> Iterator[RecordBlock]:
        """Yields the objects inside `level` brackets, and as bad records any text between them."""
        buffer, depth = self._buffer, 0
        for data in buffer.read_blocks():
            offsets, steps = find_brackets(data)
            depths = depth + np.cumsum(steps)
            if is_closed := stop_at_close and not depths.all():
                count = int(np.argmax(depths == 0)) + 1
                offsets, steps, depths = offsets[:count], steps[:count], depths[:count]
                data = data[: offsets[-1] + 1]
            ends = offsets[(steps < 0) & (depths == level)] + 1
            starts = offsets[(steps > 0) & (depths == level + 1)][: len(ends)]
            edges = np.column_stack([starts, ends]).ravel().tolist()
            last_depth = depth + int(steps.sum())
            is_complete = is_closed or (buffer.is_final and not last_depth)
            length = len(data) if is_complete else max(edges, default=0)
            records, record_offsets = [], []
            for index, (start, end) in enumerate(itertools.pairwise([0, *edges, length])):
                if text := data[start:end] if index % 2 else data[start:end].strip(b" \t\r\n,[]"):
                    records.append(text)
                    record_offsets.append(data.index(text[:1], start))
            lines = buffer.line + find_line_ends(data).searchsorted(record_offsets)
            depth = level if edges else depth
            buffer.consume(length)
            yield RecordBlock(pa.array(records, pa.binary()), lines.item)
            if is_closed:
                return
            self._check_closed(last_depth)

    def _check_closed(self, depth: int) -> None:
        if depth and self._buffer.is_final:
            location = f"{self.source}, line {self._buffer.line}"
            raise InputError(f"{location}: the file ends inside a JSON array or object")
