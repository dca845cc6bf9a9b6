"""Splits CSV text into records and cells.

Arrow's parser accepts malformed quoting, lets a stray quote absorb the following rows, and reports
no offsets, so it would need a second parser beside it.
"""

import numpy as np
from numpy.typing import NDArray

from cvm_beam.sketch.kernels.compiler import kernel

# The bits of a record's flags. The highest bits count the cells that start with a digit.
HAS_TEXT, MULTILINE, STRAY_QUOTE, _UNCLOSED, LEADING_HASH, NUMERIC_CELL = 1, 2, 4, 8, 16, 32
# Quoting modes. OPTIONAL is DOUBLE, except that `"Weird Al" Yankovic` is unquoted text.
DOUBLE, BACKSLASH, NONE, OPTIONAL = range(4)

_LF, _CR, _SPACE, _QUOTE, _BACKSLASH, _HASH, _ZERO, _NINE = b'\n\r "\\#09'
_END, _EACH_BYTE = -1, 0x0101_0101_0101_0101


@kernel
def tokenize(
    data: NDArray[np.uint8],
    delimiter: int,
    quoting: int,
    is_final: int,
    text: NDArray[np.uint8],
    cell_offsets: NDArray[np.int32],
    records: NDArray[np.int32],
) -> int:
    """Returns the number of complete records. Unless `is_final`, `data` may end inside one.

    `text` and `cell_offsets` receive the unescaped cells, as an Arrow array. `records` receives
    each record's offset in `data`, first cell and flags, and then the end of the last record.
    """
    offset = length = cell_count = record_count = cell_offsets[0] = 0
    while True:
        records[3 * record_count], records[3 * record_count + 1] = offset, cell_count
        flags, byte = LEADING_HASH * (_get_byte(data, offset) == _HASH), delimiter
        if offset == len(data):
            return record_count
        while byte == delimiter:
            start, first_byte = length, _get_byte(data, offset)
            if first_byte > _QUOTE and first_byte != delimiter:  # The common case, kept short.
                end, length, cell_flags = _copy_cell(
                    data, offset, delimiter, quoting, text, start, False
                )
            else:
                end, length, cell_flags = _copy_any_cell(
                    data, offset, delimiter, quoting, text, start
                )
                if cell_flags & _UNCLOSED and not is_final:
                    return record_count
                while start < length and text[start] <= _SPACE:
                    start += 1
                first_byte = text[start] if start < length else _END
            flags |= cell_flags | HAS_TEXT * (first_byte != _END)
            flags += NUMERIC_CELL * ((first_byte >= _ZERO) & (first_byte <= _NINE))
            byte, offset, cell_count = _get_byte(data, end), end + 1, cell_count + 1
            cell_offsets[np.uint64(cell_count)] = length
        if offset >= len(data) and byte != _LF and not is_final:  # A CR may be half of a CRLF.
            return record_count
        offset = min(offset + (byte == _CR and _get_byte(data, offset) == _LF), len(data))
        records[3 * record_count + 2] = flags
        record_count += 1


@kernel
def gather_column(
    text: NDArray[np.uint8],
    cell_offsets: NDArray[np.int32],
    first_cells: NDArray[np.int32],
    rows: NDArray[np.int64],
    index: int,
    output: NDArray[np.uint8],
    output_offsets: NDArray[np.int32],
) -> int:
    """Copies cell `index` of each row, if it has one. Both buffers need 16 spare bytes."""
    length = output_offsets[0] = 0
    for position in range(len(rows)):
        row = rows[np.uint64(position)]
        cell = first_cells[np.uint64(row)] + index
        if cell < first_cells[np.uint64(row + 1)]:
            offset, end = cell_offsets[np.uint64(cell)], cell_offsets[np.uint64(cell + 1)]
            while offset < end:
                _copy_word(text, offset, output, length)
                _copy_word(text, offset + 8, output, length + 8)
                offset, length = offset + 16, length + 16
            length += end - offset
        output_offsets[np.uint64(position + 1)] = length
    return length


@kernel
def has_word(data: NDArray[np.uint8], word: NDArray[np.uint8]) -> int:
    """Returns 1 if `data` may contain `word`, in any letter case. It compares up to 5 bytes."""
    length, is_found = min(len(word), 5), False
    for offset in range(len(data) - length + 1):  # With no branch, this loop is vectorized.
        is_equal = True
        for index in range(5):
            position = np.uint64(min(index, length - 1))
            difference = np.uint8(data[np.uint64(offset) + position] ^ word[position])
            is_equal &= bool(np.uint8(difference & np.uint8(0xDF)) == 0)
        is_found |= is_equal
    return int(is_found)


def _copy_word(source: NDArray[np.uint8], offset: int, target: NDArray[np.uint8], to: int) -> int:
    """Copies and returns 8 bytes. The compiler merges each loop into one instruction."""
    word = 0
    for index in range(8):
        word |= int(np.int64(source[np.uint64(offset + index)])) << 8 * index
    for index in range(8):
        target[np.uint64(to + index)] = word >> 8 * index
    return word


def _copy_any_cell(
    data: NDArray[np.uint8],
    offset: int,
    delimiter: int,
    quoting: int,
    text: NDArray[np.uint8],
    start: int,
) -> tuple[int, int, int]:
    """Like `_copy_cell`. A cell with malformed quoting is flagged, and copied as unquoted text."""
    quote, errors = _skip_spaces(data, offset, delimiter), 0
    if quoting != NONE and _get_byte(data, quote) == _QUOTE:
        end, length, flags = _copy_cell(data, quote + 1, delimiter, quoting, text, start, True)
        errors = (
            STRAY_QUOTE | _UNCLOSED if end == len(data) else STRAY_QUOTE * (quoting != OPTIONAL)
        )
        end = _skip_spaces(data, end + 1, delimiter)
        if end <= len(data) and _is_cell_end(_get_byte(data, end), delimiter):
            return end, length, flags
        for index in range(start, length):
            errors |= STRAY_QUOTE * _is_cell_end(text[index], delimiter)
    end, length, flags = _copy_cell(data, offset, delimiter, quoting, text, start, False)
    return end, length, flags | errors


def _copy_cell(
    data: NDArray[np.uint8],
    offset: int,
    delimiter: int,
    quoting: int,
    text: NDArray[np.uint8],
    length: int,
    is_quoted: bool,
) -> tuple[int, int, int]:
    """Returns the offset of the byte that ends the cell, the new length of `text`, and flags."""
    flags, stop = 0, _QUOTE if is_quoted else delimiter
    while offset + 8 <= len(data) and quoting != BACKSLASH:
        word = _copy_word(data, offset, text, length)
        # The lowest set bit is in the first byte that is `stop`, or a control character.
        other = word ^ stop * _EACH_BYTE
        marks = ((other - _EACH_BYTE) & ~other | (word - 14 * _EACH_BYTE) & ~word) >> 7 & _EACH_BYTE
        if marks:
            count = (marks & -marks) * 0x0001_0203_0405_0607 >> 56
            offset, length = offset + count, length + count
            if not is_quoted and word >> 8 * count & 0xFF in (delimiter, _LF):
                return offset, length, flags
            break
        offset, length = offset + 8, length + 8
    while offset < len(data):
        byte, next_byte = _get_byte(data, offset), _get_byte(data, offset + 1)
        # A backslash before any other byte is text, as in \N.
        is_escape = byte == _BACKSLASH and next_byte in (_QUOTE, _BACKSLASH, _LF, _CR, delimiter)
        if (is_escape and quoting == BACKSLASH) or (is_quoted and byte == next_byte == _QUOTE):
            byte, offset = next_byte, offset + 1
            if byte == _CR and _get_byte(data, offset + 1) == _LF:
                text[length], byte, length, offset = _CR, _LF, length + 1, offset + 1
        elif byte == _QUOTE if is_quoted else _is_cell_end(byte, delimiter):
            break
        text[np.uint64(length)] = byte
        if byte in (_LF, _CR):
            flags |= MULTILINE
        offset, length = offset + 1, length + 1
    return offset, length, flags


def _get_byte(data: NDArray[np.uint8], offset: int) -> int:
    return int(np.int64(data[np.uint64(offset)])) if offset < len(data) else _END


def _skip_spaces(data: NDArray[np.uint8], offset: int, delimiter: int) -> int:
    while delimiter != _SPACE and _get_byte(data, offset) == _SPACE:
        offset += 1
    return offset


def _is_cell_end(byte: int, delimiter: int) -> bool:
    return byte == delimiter or (byte <= _CR and byte in (_LF, _CR, _END))
