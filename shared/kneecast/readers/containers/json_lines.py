"""JSON Lines, or one JSON array of records. Nested objects are flattened, and arrays of samples unrolled."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pydantic_core import from_json  # as quick as msgspec, and takes the NaN that Python and pandas write

from kneecast.errors import BadInput
from kneecast.readers.containers.bytes import Text, check_line_length
from kneecast.readers.containers.table import Rows, Table, check_width, to_array
from kneecast.readers.notes import NotData, Notes, listed
from kneecast.readers.options import ReadOptions

LONGEST_DOCUMENT = 32_000_000
"""Characters in a JSON array, which unlike JSON Lines must be held whole."""

_CHUNK_ROWS = 20_000
_COMMENT = re.compile(r"\s*(//|#|```|$)")
_Record = dict[str, Any]


def looks_like_json(head: str) -> bool:
    first = next((line for line in head[:10_000].split("\n") if not _COMMENT.match(line)), "")
    return bool(re.match(r'\s*(\{\s*("|$)|\[[\s\[]*(\{|$))', first))


def open_json(text: Text, options: ReadOptions, notes: Notes) -> Table:
    first = next(line for line in text.head.split("\n") if not _COMMENT.match(line)).strip()
    by_line = first.startswith("{") and first != "{"

    def records() -> Iterator[tuple[int, _Record]]:
        for line, value in _lines(text, options, notes) if by_line else _document(text):
            for record in _batch(value):
                if not isinstance(record, dict):
                    raise BadInput(f"record {line} is not a JSON object")
                yield from ((line, row) for row in _unrolled(_flattened(record), line))

    names = list(dict.fromkeys(key for _, record in itertools.islice(records(), _CHUNK_ROWS) for key in record))
    check_width(len(names))

    def read(indexes: Sequence[int]) -> Iterator[Rows]:
        rows, late = records(), set[str]()
        while chunk := list(itertools.islice(rows, _CHUNK_ROWS)):
            if not late and (late := set().union(*(record for _, record in chunk)).difference(names)):
                notes.add(f"keys that the first {_CHUNK_ROWS:,} records lack were ignored: {listed(sorted(late))}")
            columns = {index: to_array([record.get(names[index]) for _, record in chunk]) for index in indexes}
            yield Rows(columns, np.array([line for line, _ in chunk]))

    return Table(names, read, "line" if by_line else "record")


def _lines(text: Text, options: ReadOptions, notes: Notes) -> Iterator[tuple[int, Any]]:
    number = 0
    for block in text.blocks():
        for line in block.removesuffix("\n").split("\n"):
            number += 1
            check_line_length(len(line))
            if not line.startswith("{") and _COMMENT.match(line):
                continue
            try:
                yield number, from_json(line.rstrip(", "))
            except ValueError as error:
                if not block.endswith("\n"):
                    notes.add(f"the last line ({number}) is cut short and was left out")
                elif options.skip_bad_rows:
                    notes.count("left out lines that are not JSON", 1, f"line {number}")
                else:
                    cause = str(error).replace("at line 1 column", "at column")
                    raise BadInput(f"line {number} is not JSON ({cause}); mend it, or give --skip-bad-rows") from None


def _document(text: Text) -> Iterator[tuple[int, Any]]:
    blocks, size = [], 0
    for block in text.source.blocks():
        blocks.append(block)
        if (size := size + len(block)) > LONGEST_DOCUMENT:
            raise BadInput(f"a JSON array may take {LONGEST_DOCUMENT // 10**6} MB; write it as JSON Lines instead")
    try:
        value = from_json(b"".join(blocks).decode(text.encoding, "replace").lstrip("\ufeff"))
    except ValueError as error:
        raise BadInput(f"the file is not valid JSON ({error})") from None
    if not isinstance(value, list) and not _is_telegraf_batch(value):
        raise NotData("it is a JSON document, not a list of records")
    return enumerate(_batch(value), 1)


def _is_telegraf_batch(value: Any) -> bool:
    return isinstance(value, dict) and len(value) == 1 and isinstance(value.get("metrics"), list)


def _batch(value: Any) -> list[Any]:
    """The records in a value. Telegraf sends them in batches, and Home Assistant gives a list for each sensor."""
    if _is_telegraf_batch(value):
        return list(value["metrics"])
    return value if isinstance(value, list) else [value]


def _flattened(record: _Record, depth: int = 0) -> _Record:
    if dict not in map(type, record.values()) or depth > 4:
        return record
    flat = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat.update({f"{key}.{inner}": item for inner, item in _flattened(value, depth + 1).items()})
        else:
            flat[key] = value
    return flat


def _unrolled(record: _Record, line: int) -> Iterator[_Record]:
    """Arrays beside an array of times are samples; beside a single time they are a pack's cells or sensors."""
    if list not in map(type, record.values()):
        yield record
        return
    arrays = {key: value for key, value in record.items() if isinstance(value, list)}
    times = next((value for key, value in arrays.items() if re.search(r"(?i)time|date|^ts?$", key)), None)
    if times is None:
        numbered = {f"{key} {number}": item for key, items in arrays.items() for number, item in enumerate(items, 1)}
        yield {key: value for key, value in record.items() if key not in arrays} | numbered
        return
    if any(len(value) != len(times) for value in arrays.values()):
        raise BadInput(f"the arrays of record {line} differ in length")
    for values in zip(*arrays.values(), strict=True):
        yield record | dict(zip(arrays, values, strict=True))
