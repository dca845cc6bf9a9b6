"""The tokenizer gives the cells that Python's csv module and pyarrow.csv give, in any blocks."""

import csv
import io
import random

import pyarrow as pa
import pyarrow.csv
import pytest

from cvm_beam.io.formats.csv_header import Header, Records
from cvm_beam.io.formats.text import TextBuffer

NAMES = ["a", "b", "c"]


def generate_csv(rng, dialect):
    """Cells straddle the 8-byte words that the tokenizer copies."""
    alphabet = [*"xyz019é😀#\t", '"', "\\", "\r", "\n", "\r\n", dialect["delimiter"], "long text"]
    line_end, lines = rng.choice(["\n", "\r\n", "\r"]), []
    for _ in range(rng.randrange(1, 30)):
        cells = ["".join(rng.choices(alphabet, k=rng.randrange(6))) for _ in NAMES]
        quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        csv.writer(line := io.StringIO(), quoting=quoting, **dialect).writerow(cells)
        lines.append(line.getvalue().removesuffix("\r\n"))
    return line_end.join(lines) + rng.choice(["", line_end])


def tokenize_in_blocks(data, header, block_bytes):
    buffer = TextBuffer(io.BufferedReader(io.BytesIO(data)), b"", "a.csv", None, True)
    buffer.block_bytes = block_bytes
    for _ in buffer.read_blocks():
        records = Records(buffer, header)
        rows = list(map(records.get_cells, range(len(records.flags))))
        if len(nonblank_rows := records.nonblank_rows):
            for index, column in records.gather_columns(nonblank_rows, {0, 1, 2}).items():
                assert column.to_pylist() == [rows[row][index] for row in nonblank_rows]
        yield from ([cell.decode() for cell in row] for row in rows)
        buffer.consume(int(records.offsets[-1]))


@pytest.mark.parametrize("quoting", [None, "backslash"])
@pytest.mark.parametrize("delimiter", ",;\t|")
def test_cells_equal_those_of_both_libraries(delimiter, quoting):
    rng, escape = random.Random(f"{delimiter}{quoting}"), quoting and "\\"
    dialect = {"delimiter": delimiter, "escapechar": escape, "doublequote": not escape}
    parse_options = pa.csv.ParseOptions(
        delimiter=delimiter, escape_char=escape or False, newlines_in_values=True
    )
    convert_options = pa.csv.ConvertOptions(column_types=dict.fromkeys(NAMES, pa.string()))
    for _ in range(15):
        text = generate_csv(rng, dialect)
        expected = list(csv.reader(io.StringIO(text, newline=""), **dialect))
        table = pa.csv.read_csv(
            pa.BufferReader(text.encode() + b"\n"),
            pa.csv.ReadOptions(column_names=NAMES),
            parse_options,
            convert_options,
        )
        assert [list(row.values()) for row in table.to_pylist()] == expected
        for block_bytes in (1, rng.randrange(2, 100), 1 << 20):
            header = Header(ord(delimiter), quoting)
            assert list(tokenize_in_blocks(text.encode(), header, block_bytes)) == expected
