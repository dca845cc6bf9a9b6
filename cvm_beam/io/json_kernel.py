"""Validates JSON records and finds some of their values. `json_parser` builds the tables."""

import numpy as np
from numpy.typing import NDArray

from cvm_beam.sketch.kernels.compiler import kernel

# The kinds of value in a slot, and a result for whatever the kernel leaves to Python.
MISSING, NULL, STRING, ESCAPED_STRING, INTEGER, OTHER_SCALAR, LIST, OBJECT, IRREGULAR = range(9)
# An automaton reads each value's path. Its symbols are the bytes of keys, and these two.
LIST_ITEM, END_OF_KEY, SYMBOL_COUNT = range(256, 259)
IGNORED_STATE, IRREGULAR_STATE, OTHER_KEY_STATE, ROOT_STATE = range(4)

_QUOTE, _BACKSLASH, _COMMA, _COLON, _MINUS, _PLUS, _DOT, _ZERO, _NINE = b'"\\,:-+.09'
_OPEN_OBJECT, _OPEN_ARRAY, _SPACE, _E, _U = b"{[ eu"
_NULL, _TRUE, _FALSE = (np.frombuffer(word, np.uint8) for word in (b"null", b"true", b"false"))
_IS_SPACE, _IS_ESCAPE, _IS_HEX = (
    np.isin(np.arange(256), list(characters))
    for characters in (b" \t\r\n", b'"\\/bfnrtu', b"0123456789abcdefABCDEF")
)
_LOW_BITS, _HIGH_BITS, _EIGHT_QUOTES, _EIGHT_BACKSLASHES = (
    np.uint64(byte * 0x0101010101010101) for byte in (1, 0x80, _QUOTE, _BACKSLASH)
)

type Bytes = NDArray[np.uint8]
type Integers = NDArray[np.int64]


@kernel
def scan_records(
    data: NDArray[np.uint8],
    offsets: NDArray[np.int64],
    transitions: NDArray[np.int64],
    slots: NDArray[np.int64],
    levels: NDArray[np.int64],
    cursors: NDArray[np.int64],
    stack: NDArray[np.int64],
    kinds: NDArray[np.uint8],
    spans: NDArray[np.int64],
    is_irregular: NDArray[np.uint8],
) -> None:
    """Fills `kinds` and `spans`, and marks the records that are not valid or have a path twice.

    Args:
        data: The records' bytes, which `offsets` delimits.
        transitions: For each state, the next state for each symbol.
        slots: For each state, the index in `kinds` of its first row.
        levels: For each state, the state of the enclosing list item, or ROOT_STATE.
        cursors: For each level, the row of its current record or list item; -1 at first.
        stack: For each open list or object: its closing byte, its state and its index in `kinds`.
        spans: For each of `kinds`, the start and end of a scalar, or 0 and a list's length.
    """
    for record in range(len(is_irregular)):
        text, offset, cursors[ROOT_STATE] = data[: offsets[record + 1]], offsets[record], record
        state, top, is_complete = ROOT_STATE, 0, False
        while not is_irregular[record] and state != IRREGULAR_STATE and top < len(stack):
            offset, index = _skip_space(text, offset), slots[state] + cursors[levels[state]]
            byte, start, end, is_first_member = _peek(text, offset), 0, 0, False
            if byte in (_OPEN_OBJECT, _OPEN_ARRAY):  # Each closing bracket is this byte plus 2.
                stack[top], stack[top + 1], stack[top + 2] = byte + 2, state, index
                top, offset = top + 3, _skip_space(text, offset + 1)
                kind = LIST if byte == _OPEN_ARRAY else OBJECT
                is_first_member = _peek(text, offset) != byte + 2
            else:
                kind, start, end, offset = _scan_scalar(text, offset)
            if kind == IRREGULAR or (state != IGNORED_STATE and kinds[index] != MISSING):
                break
            if state != IGNORED_STATE:
                kinds[index], spans[2 * index], spans[2 * index + 1] = kind, start, end

            if not is_first_member:
                offset = _skip_space(text, offset)
                while top and _peek(text, offset) == stack[top - 3]:
                    top, offset = top - 3, _skip_space(text, offset + 1)
                if top == 0 or _peek(text, offset) != _COMMA:
                    is_complete = top == 0 and offset == len(text)
                    break
                offset = _skip_space(text, offset + 1)

            if stack[top - 3] == _OPEN_OBJECT + 2:
                state, offset = _scan_key(text, offset, stack[top - 2], transitions)
                continue
            state = transitions[stack[top - 2] * SYMBOL_COUNT + LIST_ITEM]
            if state > ROOT_STATE:
                cursors[state] += 1
                spans[2 * stack[top - 1] + 1] += 1
        is_irregular[record] = not is_complete


def _scan_key(text: Bytes, start: int, state: int, transitions: Integers) -> tuple[int, int]:
    """Returns the state and the offset of the value whose key is at `start`."""
    kind, end = _scan_string(text, start + 1)
    colon = _skip_space(text, end + 1)
    if kind == IRREGULAR or _peek(text, start) != _QUOTE or _peek(text, colon) != _COLON:
        return IRREGULAR_STATE, colon
    if state != IGNORED_STATE:
        if min(text[start + 1], text[end - 1]) <= _SPACE:  # It may match once it is trimmed.
            return IRREGULAR_STATE, colon
        state = transitions[state * SYMBOL_COUNT + _DOT]
        for offset in range(start + 1, end):
            state = transitions[np.uint64(state * SYMBOL_COUNT + text[np.uint64(offset)])]
    return transitions[state * SYMBOL_COUNT + END_OF_KEY], colon + 1


def _scan_scalar(text: Bytes, start: int) -> tuple[int, int, int, int]:
    """Returns the kind of the value at `start`, its text's start and end, and its token's end."""
    if _peek(text, start) == _QUOTE:
        kind, end = _scan_string(text, start + 1)
        return kind, start + 1, end, end + 1
    if _starts_with(text, start, _NULL):
        return NULL, start, start, start + 4
    if _starts_with(text, start, _TRUE) or _starts_with(text, start, _FALSE):
        end = start + (4 if text[start] == _TRUE[0] else 5)
        return OTHER_SCALAR, start, end, end
    digits_start = start + (_peek(text, start) == _MINUS)
    is_zero = _peek(text, digits_start) == _ZERO
    integer_end = end = digits_start + 1 if is_zero else _skip_digits(text, digits_start)
    is_valid, is_whole = end > digits_start, True
    if _peek(text, end) == _DOT:
        end = _skip_digits(text, end + 1)
        is_valid &= end > integer_end + 1
        for offset in range(integer_end + 1, end):
            is_whole &= text[offset] == _ZERO
    if _peek(text, end) | _SPACE == _E:  # In either letter case.
        exponent_start = end + 1 + (_peek(text, end + 1) in (_PLUS, _MINUS))
        end, is_whole = _skip_digits(text, exponent_start), False
        is_valid &= end > exponent_start
    kind = IRREGULAR if not is_valid else INTEGER if end == integer_end else OTHER_SCALAR
    if is_whole:  # The text of 42.0 is 42, and that of -0 is 0.
        return kind, digits_start if is_zero else start, integer_end, end
    return kind, start, end, end


def _scan_string(text: Bytes, start: int) -> tuple[int, int]:
    """Returns the kind of the string whose text starts at `start`, and where that text ends."""
    kind, offset = STRING, start
    while offset < len(text):
        offset = _skip_plain_text(text, offset)
        byte = _peek(text, offset)
        if byte == _QUOTE:
            return kind, offset
        if byte == _BACKSLASH:
            kind, offset = ESCAPED_STRING, offset + 1
            is_valid = _IS_ESCAPE[_peek(text, offset)]
            for digit in range(4 if _peek(text, offset) == _U else 0):
                is_valid &= _IS_HEX[_peek(text, offset + 1 + digit)]
            if not is_valid:
                return IRREGULAR, offset
        offset += 1
    return IRREGULAR, offset


def _skip_plain_text(text: Bytes, start: int) -> int:
    """Skips to a quote or a backslash, eight bytes at a time while that many are left."""
    offset = start
    while offset + 8 <= len(text):
        word = np.uint64(0)
        for index in range(8):  # This compiles to one load.
            word |= np.uint64(text[np.uint64(offset + index)]) << np.uint64(8 * index)
        quotes, backslashes = word ^ _EIGHT_QUOTES, word ^ _EIGHT_BACKSLASHES
        zeros = (
            (quotes - _LOW_BITS) & ~quotes | (backslashes - _LOW_BITS) & ~backslashes
        ) & _HIGH_BITS
        if zeros:  # Its lowest bit is in the first byte that matched: count the bytes below it.
            below = ((zeros - np.uint64(1)) & ~zeros & _HIGH_BITS) >> np.uint64(7)
            return offset + np.int64((below * _LOW_BITS) >> np.uint64(56))  # type: ignore[return-value]
        offset += 8
    return offset


def _starts_with(text: Bytes, offset: int, word: Bytes) -> bool:
    length = 0
    while length < len(word) and _peek(text, offset + length) == word[length]:
        length += 1
    return length == len(word)


def _skip_space(text: Bytes, offset: int) -> int:
    while _IS_SPACE[_peek(text, offset)]:
        offset += 1
    return offset


def _skip_digits(text: Bytes, offset: int) -> int:
    while _ZERO <= _peek(text, offset) <= _NINE:
        offset += 1
    return offset


def _peek(text: Bytes, offset: int) -> int:
    """Returns the byte at `offset`, or 0 past the end. An unsigned index needs no wraparound."""
    return text[np.uint64(offset)] if offset < len(text) else np.uint8(0)  # type: ignore[return-value]
