"""Reads messages that hold long arrays of one cell's samples straight into a table.

A JSON library makes a Python object of every number, which was half of the work of ingesting such a message. This
knows only their plainest form, and leaves every other, valid or not, to the library.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kneecast.arrays import Floats, Ints
from kneecast.compiling import compilable, compiled
from kneecast.telemetry.samples import COLUMNS, MIN_CELL, TEMPERATURE, Samples

Text = NDArray[np.uint8]

_OPEN, _CLOSE, _BEGIN, _END, _COMMA, _MINUS, _POINT, _ZERO, _NINE, _SPACE, _QUOTE, _BACKSLASH = b'[]{},-.09 "\\'
_KEYS = np.array([f'"{name}":'.encode() for name in (*COLUMNS[:MIN_CELL], "cell_id")], "S17")[:, None].view(np.uint8)
"""A row of bytes for each, which ends in zeros."""
_ID, _NOT_PLAIN = MIN_CELL, -1
_NEEDED = (1 << _ID) + (1 << TEMPERATURE) - 1
"""A bit for each key that a message must have."""
_MOST_DIGITS = 15
"""So many digits, and the power of ten that divides them, are exact as doubles. Their quotient is then rounded just as
any correct reader would round it."""
_POWERS_OF_TEN = 10.0 ** np.arange(_MOST_DIGITS + 1)


def read_plain(messages: Sequence[bytes]) -> tuple[list[str], Ints, Samples] | None:
    """Each message's cell and number of samples, and all the samples. None unless every message is plain.

    >>> ids, lengths, samples = read_plain([b'{"cell_id":"a","time_s":[0,9],"current_a":[-0.25,4],"voltage_v":[3,3]}'])
    >>> ids, lengths.tolist(), samples.current_a.tolist()
    (['a'], [2], [-0.25, 4.0])
    """
    joined = b"\n".join([*messages, b""])  # every loop below stops at a line's end, so none runs past the text
    text, ends = np.frombuffer(joined, np.uint8), np.cumsum([len(message) + 1 for message in messages]) - 1
    # Each row has at least three numbers, and each number but one has a comma after it.
    table = np.empty((np.count_nonzero(text == _COMMA) // 3 + len(messages), MIN_CELL))
    lengths, id_spans = np.empty(len(messages), np.int64), np.empty((len(messages), 2), np.int64)
    if not _read_messages(text, ends, table, lengths, id_spans):
        return None
    try:
        cell_ids = [joined[start:end].decode() for start, end in id_spans.tolist()]
    except UnicodeDecodeError:
        return None
    return cell_ids, lengths, Samples(table[: lengths.sum()], np.empty((lengths.sum(), 0), np.int16))


@compiled
def _read_messages(text: Text, ends: Ints, table: Floats, lengths: Ints, id_spans: Ints) -> bool:
    at = first = 0
    for message in range(len(ends)):
        if text[at] != _BEGIN:
            return False
        seen, last = 0, first
        while seen == 0 or text[at] == _COMMA:
            at, key = _read_key(text, _after(text, at))
            if at == _NOT_PLAIN or seen >> key & 1:
                return False
            seen |= 1 << key
            if key == _ID:
                id_spans[message, 0], at = at + 1, _read_text(text, at)
                id_spans[message, 1] = at - 1
            else:
                at, end = _read_array(text, at, table, first, key)
                at, last = at if last in (first, end) else _NOT_PLAIN, end
            if at == _NOT_PLAIN:
                return False
        if text[at] != _END or at + 1 != ends[message] or seen & _NEEDED != _NEEDED:
            return False
        for column in range(TEMPERATURE, MIN_CELL):
            for row in range(first, first if seen >> column & 1 else last):
                table[row, column] = np.nan
        lengths[message], first, at = last - first, last, at + 2
    return True


@compilable
def _after(text: Text, at: int) -> int:
    """Past this mark, and a space if one follows it."""
    return at + 2 if text[np.uint64(at + 1)] == _SPACE else at + 1  # an unsigned index spares numba a test of its sign


@compilable
def _read_key(text: Text, at: int) -> tuple[int, int]:
    """Where the key's value starts, and which key it is."""
    for key in range(len(_KEYS)):
        length = 0
        while _KEYS[key, length] and text[at + length] == _KEYS[key, length]:
            length += 1
        if not _KEYS[key, length]:
            return _after(text, at + length - 1), key
    return _NOT_PLAIN, 0


@compilable
def _read_text(text: Text, at: int) -> int:
    if text[at] != _QUOTE:
        return _NOT_PLAIN
    at += 1
    while text[at] >= _SPACE and text[at] != _QUOTE and text[at] != _BACKSLASH:
        at += 1
    return at + 1 if text[at] == _QUOTE else _NOT_PLAIN


@compilable
def _read_array(text: Text, at: int, table: Floats, row: int, column: int) -> tuple[int, int]:
    """Where the array ends in the text, and in the table."""
    if text[at] != _OPEN:
        return _NOT_PLAIN, row
    while row < len(table):
        at = _after(text, at)
        is_negative = text[np.uint64(at)] == _MINUS
        start = at + int(is_negative)
        point, digits = _read_digits(text, start, 0)
        at, decimals = point, 0
        if text[np.uint64(point)] == _POINT:
            at, digits = _read_digits(text, point + 1, digits)
            decimals = at - point - 1 or _MOST_DIGITS
        if not 0 < point - start <= _MOST_DIGITS - decimals or (point - start > 1 and text[np.uint64(start)] == _ZERO):
            break
        size = digits / _POWERS_OF_TEN[decimals]
        table[np.uint64(row), np.uint64(column)] = -size if is_negative else size
        row += 1
        if text[np.uint64(at)] != _COMMA:
            return (at + 1 if text[at] == _CLOSE else _NOT_PLAIN), row
    return _NOT_PLAIN, row


@compilable
def _read_digits(text: Text, at: int, digits: int) -> tuple[int, int]:
    byte = text[np.uint64(at)]
    while byte >= _ZERO and byte <= _NINE:
        digits, at = 10 * digits + (int(byte) & 15), at + 1
        byte = text[np.uint64(at)]
    return at, digits
